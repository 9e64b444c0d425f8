import { Cleanup, tempFolder } from './cleanup.ts';
import { createCertificate, makePostgresTemplate, startPostgres, startPostgresIn } from './servers.ts';
import { findWeed } from './tools.ts';

/** One Postgres for the whole run; each test gets a schema of its own. Tests that break it start another. */
export default async function setup(project) {
  const cleanup = new Cleanup();
  await makePostgresTemplate(cleanup);
  const [bin, settings] = [process.env.TEST_POSTGRES_BIN, ['max_connections=300']];
  const postgres = await (bin ? startPostgresIn(bin, cleanup, settings) : startPostgres(cleanup, settings));
  project.provide('databaseUrl', postgres.url);
  // Node reads this as it starts, so it is set before the workers do.
  const tls = await createCertificate(await tempFolder(cleanup), 'IP:127.0.0.1');
  process.env.NODE_EXTRA_CA_CERTS = tls.certificate;
  project.provide('tls', tls);
  if (!findWeed()) console.warn('weed is not on PATH, so the S3 tests use a stand-in that checks no signatures.');
  return () => cleanup.run();
}
