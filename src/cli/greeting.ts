import type { App } from '../app.ts';

export function greeting(app: Pick<App, 'config' | 'servers'>, port: number, tokenFile: string | undefined): string[] {
  const { host, secret, unsigned, basePath } = app.config;
  const address = `http://${host.includes(':') ? `[${host}]` : host}:${port}`;
  const audience = unsigned ? 'from anyone' : 'from this machine only';
  return [
    `Thumbwell is listening on ${address} (${describeTiers(app)})`,
    ...(secret.length === 0 ? [`No THUMBWELL_SECRET is set, so unsigned URLs are accepted, ${audience}.`] : []),
    ...(tokenFile ? [`The admin token for ${basePath}/admin and ${basePath}/v1 is in ${tokenFile}`] : []),
  ];
}

export function describeTiers({ config, servers }: Pick<App, 'config' | 'servers'>): string {
  const names = servers.memcachedServers.map(({ name }) => name).join(', ');
  const cache =
    names === ''
      ? 'in-process cache tier'
      : `${config.memcachedServers && config.memcachedServers.length > 0 ? 'Memcached' : 'private memcached'} at ${names}`;
  return `${cache}; ${config.databaseUrl ? 'external' : 'embedded'} Postgres`;
}
