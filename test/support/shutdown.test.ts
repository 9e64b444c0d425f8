import { expect, test } from 'vitest';
import { start } from '../../dist/src/app.js';
import { parseConfig } from '../../dist/src/config.js';
import { Monitor } from '../../dist/src/support/monitor.js';
import { Shutdown } from '../../dist/src/support/shutdown.js';
import { createWorld, startLibrary } from './world.ts';

test('releases run once, in reverse, and one that fails does not stop the others', async () => {
  const [shutdown, ran] = [new Shutdown(), []];
  shutdown.add(() => ran.push('first'));
  shutdown.add(() => Promise.reject(new Error('stuck')));
  shutdown.add(async () => ran.push(shutdown.signal.aborted && 'last'));
  for (const _call of [1, 2]) await expect(shutdown.run()).rejects.toThrow('stuck');
  expect(ran).toEqual(['last', 'first']);
});

test('a start that fails at a late step leaves nothing open', async () => {
  const world = await createWorld();
  const { namespace } = world.options;
  const databaseUrl = `${world.options.databaseUrl}&application_name=${namespace}`;
  const connections = () => world.sql('select from pg_stat_activity where application_name = $1', [namespace]);
  const quiet = { debug() {}, info() {}, warn() {}, error() {} };
  const starting = start('library', parseConfig({ ...world.options, databaseUrl }), new Monitor(quiet), async () => {
    expect(await connections()).not.toEqual([]);
    throw new Error('the port is taken');
  });
  await expect(starting).rejects.toThrow('the port is taken');
  await expect.poll(connections).toEqual([]);
  // A running instance would refuse another source under its namespace.
  expect((await (await startLibrary(world, { source: world.folder })).image('images/cat.jpg')).status).toBe(200);
});
