import { parseConfig } from '../../dist/src/config.js';
import { openEngine } from '../../dist/src/open-engine.js';
import { Monitor } from '../../dist/src/support/monitor.js';
import { present } from '../../dist/src/thumbwell.js';
import { startUpkeep } from '../../dist/src/upkeep/upkeep.js';
import { perTest } from './cleanup.ts';
import { createWorld, startLibrary } from './world.ts';

export { ADMIN, createWorld, SECRET, uidOf } from './world.ts';

/** The library as `createThumbwell` wires it, with its insides in reach. */
export async function startNode(world, overrides = {}, cleanup = perTest) {
  const insides = {};
  const node = await startLibrary(world, overrides, cleanup, async (options) => {
    insides.engine = await openEngine(parseConfig(options), new Monitor(options.logger), 'site');
    insides.revalidator = await startUpkeep(insides.engine);
    return present(insides.engine);
  });
  return { ...node, ...insides };
}

export async function startSite(overrides = {}, cleanup = perTest) {
  return startNode(await createWorld(overrides, cleanup), {}, cleanup);
}

/** A node as on a machine with no `memcached`. */
export async function startNodeWithoutMemcached(world, overrides = {}) {
  const { PATH } = process.env;
  process.env.PATH = '';
  return startNode(world, { ...overrides, memcachedServers: [] }).finally(() => {
    process.env.PATH = PATH;
  });
}
