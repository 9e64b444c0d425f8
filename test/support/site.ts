import { publicApi, startLibrary as startApp } from '../../dist/src/thumbwell.js';
import { perTest } from './cleanup.ts';
import { createWorld, startLibrary } from './world.ts';

export { ADMIN, createWorld, SECRET, uidOf } from './world.ts';

/** The library as `createThumbwell` wires it, with its insides in reach. */
export async function startNode(world, overrides = {}, cleanup = perTest) {
  let parts;
  const node = await startLibrary(world, overrides, cleanup, async (options) => {
    parts = await startApp(options);
    return publicApi(parts);
  });
  /** How many jobs have been admitted, and have not ended. */
  const inHand = () => Object.values(parts.maker.scheduler.load).reduce((sum, count) => sum + count);
  return { ...node, parts, inHand };
}

export async function startSite(overrides = {}, cleanup = perTest) {
  return startNode(await createWorld(overrides, cleanup), {}, cleanup);
}

export function startNodeWithoutMemcached(world, overrides = {}) {
  return startNode(world, { ...overrides, memcachedServers: false });
}
