// What the parts of a Postgres URL mean to us. The names are libpq's, but for a few of node-postgres's and Prisma's.

/** node-postgres acts on these. */
const PASSED_ON =
  /^(user|password|host|port|options|(fallback_)?application_name|(statement|lock|query|idle_in_transaction_session)_timeout|ssl(mode|cert|key|rootcert|negotiation)?|uselibpqcompat)$/;
/** Whatever its spelling, such a part asks for safety. It is refused unless we enforce it, or it asks for nothing more. */
const ABOUT_SAFETY = /ssl|tls|gssenc|requirepeer|channel.?binding|require.?auth/i;
const HARMLESS =
  /^(ssl(sni|compression|password)=.*|ssl_max_protocol_version=.*|ssl_min_protocol_version=TLSv1(\.[12])?|(sslcertmode|gssencmode)=(disable|allow|prefer)|requiressl=0|sslaccept=accept_invalid_certs)$/;
const LOGINS = ['none', 'password', 'md5', 'scram-sha-256', 'gss', 'sspi', 'oauth'];
const UNVERIFIED_MODES = ['disable', 'allow', 'prefer', 'no-verify'];

export interface DatabaseUrl {
  /** Up to its query. */
  address: string;
  /** Those for node-postgres. */
  parameters: URLSearchParams;
  channelBinding: 'disable' | 'prefer' | 'require';
  /** The ways of logging in that the server may ask for. */
  logins: string[];
  /** The names of the parts that have no effect. */
  ignored: string[];
}

/** Its errors never quote the URL, which holds a password. */
export function parseDatabaseUrl(url: string): DatabaseUrl {
  const [, address = '', query = ''] = /^([^?#]*)(?:\?([^#]*))?/.exec(url) ?? [];
  checkShape(url);
  const given = new Map(new URLSearchParams(query));
  const take = (name: string): string | undefined => {
    const value = given.get(name);
    given.delete(name);
    return value;
  };

  const channelBinding = take('channel_binding') ?? 'disable';
  if (channelBinding !== 'disable' && channelBinding !== 'prefer' && channelBinding !== 'require')
    throw new Error('channel_binding must be disable, prefer or require');
  if (channelBinding === 'require' && !given.has('sslmode') && !given.has('ssl')) given.set('sslmode', 'prefer');
  const logins = loginsOf(take('require_auth'));

  const wantsVerified = [
    given.get('sslrootcert') === 'system' && `sslrootcert=${take('sslrootcert')}`,
    given.get('sslaccept') === 'strict' && `sslaccept=${take('sslaccept')}`,
  ].find(Boolean);
  if (wantsVerified && UNVERIFIED_MODES.includes(given.get('sslmode') ?? ''))
    throw new Error(`${wantsVerified} needs sslmode=verify-full`);
  if (wantsVerified) given.set('sslmode', 'verify-full');

  const ignored = [...given.keys()].filter((name) => !PASSED_ON.test(name));
  for (const name of ignored) {
    const part = `${name}=${take(name)}`;
    if (ABOUT_SAFETY.test(name) && !HARMLESS.test(part))
      throw new Error(`Thumbwell cannot enforce ${name}; remove it, and ask for TLS with sslmode`);
  }
  return { address, parameters: new URLSearchParams([...given]), channelBinding, logins, ignored };
}

/** A `/`, `?` or `#` in a password ends the host early. What is left may even be a valid URL, with the rest in its path. */
function checkShape(url: string): void {
  const isCutShort = /^\w+:\/\/[^@/?#]*:[^@/?#]*(\/[^?]*|#.*|(\/[^?]*)?\?[^=]*)@/.test(url);
  // With no host, it names a Unix socket in its query.
  if (isCutShort || !URL.canParse(url.replace('@/', '@host/')))
    throw new Error(
      'is not a valid URL with one host; in a password, percent-encode characters such as / (%2F), # (%23) and ? (%3F)',
    );
}

/** As libpq reads `require_auth`: a list of what is allowed, or of what is not. */
function loginsOf(list: string | undefined): string[] {
  if (!list) return LOGINS;
  const isNegated = list.startsWith('!');
  const named = list.split(',').map((name) => (isNegated ? name.slice(1) : name));
  if (!named.every((name) => LOGINS.includes(name)))
    throw new Error(`require_auth must list some of ${LOGINS.join(', ')}`);
  return LOGINS.filter((name) => named.includes(name) !== isNegated);
}
