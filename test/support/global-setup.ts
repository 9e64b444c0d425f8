import { Cleanup } from './cleanup.ts';
import { startPostgres } from './servers.ts';

/** One Postgres for the whole run; each test gets a schema of its own. Tests that break it start another. */
export default async function setup(project) {
  const cleanup = new Cleanup();
  project.provide('databaseUrl', (await startPostgres(cleanup, ['max_connections=300'])).url);
  return () => cleanup.run();
}
