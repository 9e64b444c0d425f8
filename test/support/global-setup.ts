import { Cleanup, tempFolder } from './cleanup.ts';
import { createCertificate, makePostgresTemplate, startPostgres } from './servers.ts';

/** One Postgres for the whole run; each test gets a schema of its own. Tests that break it start another. */
export default async function setup(project) {
  const cleanup = new Cleanup();
  await makePostgresTemplate(cleanup);
  project.provide('databaseUrl', (await startPostgres(cleanup, ['max_connections=300'])).url);
  // Node reads this as it starts, so it is set before the workers do.
  const tls = await createCertificate(await tempFolder(cleanup), 'IP:127.0.0.1');
  process.env.NODE_EXTRA_CA_CERTS = tls.certificate;
  project.provide('tls', tls);
  return () => cleanup.run();
}
