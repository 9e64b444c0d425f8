const TCP =
  /^(?:(memcached|tls|text|text\+tls):\/\/)?(?:([^:/]+):(?!\/\/)(.+)@)?([\w.-]+|\[[\da-f:.]+\])(?::(\d+))?\/?$/i;
const UNIX = /^(?:([^:/]+):(.+)@)?unix:(?:\/\/)?(\/.+)$/i;

export interface MemcachedAddress {
  /** `host:port`, or the path of a Unix socket. */
  name: string;
  endpoint: { host: string; port: number } | { path: string };
  protocol: 'binary' | 'text';
  isTls: boolean;
  credentials?: { username: string; password: string };
}

export function parseMemcachedAddress(text: string): MemcachedAddress {
  const credentialsOf = (username?: string, password = ''): MemcachedAddress['credentials'] =>
    username === undefined ? undefined : { username, password };

  const [, unixUser, unixPassword, path] = UNIX.exec(text) ?? [];
  if (path) {
    return {
      name: path,
      endpoint: { path },
      protocol: 'binary',
      isTls: false,
      credentials: credentialsOf(unixUser, unixPassword),
    };
  }

  const [, scheme = '', username, password, written, port = '11211'] = TCP.exec(text) ?? [];
  if (!written || Number(port) < 1 || Number(port) > 65_535) {
    throw new Error(
      'must be [user:password@]host[:port], alone or after memcached://, tls://, text:// or text+tls://, or else unix:/path',
    );
  }
  if (username !== undefined && /^text/i.test(scheme))
    throw new Error('a password needs SASL, which the text protocol lacks');
  const host = written.replace(/^\[|\]$/g, '');
  return {
    name: `${host}:${Number(port)}`,
    endpoint: { host, port: Number(port) },
    protocol: /^text/i.test(scheme) ? 'text' : 'binary',
    isTls: /tls$/i.test(scheme),
    credentials: credentialsOf(username, password),
  };
}

/** As `parseMemcachedAddress` reads it. It holds the password, if the address has one. */
export function formatMemcachedAddress({ endpoint, protocol, isTls, credentials }: MemcachedAddress): string {
  const login = credentials ? `${credentials.username}:${credentials.password}@` : '';
  if ('path' in endpoint) return `${login}unix:${endpoint.path}`;
  const scheme = [protocol === 'text' && 'text', isTls && 'tls'].filter(Boolean).join('+');
  const host = endpoint.host.includes(':') ? `[${endpoint.host}]` : endpoint.host;
  return `${scheme && `${scheme}://`}${login}${host}:${endpoint.port}`;
}
