import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { BIN, environmentOf, spawnServer } from '../support/command.ts';
import { ADMIN, createWorld } from '../support/world.ts';

// As pm2's cluster mode does, it runs the command as a worker of Node's cluster module.
const MANAGER = `
  const cluster = require('node:cluster');
  cluster.setupPrimary({ exec: ${JSON.stringify(BIN)} });
  const worker = cluster.fork().on('exit', (code) => process.exit(code));
  process.on('SIGTERM', () => worker.process.kill());
`;

test.each([[[]], [['--workers', '2']]])("in another program's cluster, serve %j runs as one node", async (flags) => {
  const world = await createWorld({ secret: '' });
  const manager = join(world.folder, 'manager.cjs');
  await writeFile(manager, MANAGER);
  const server = await spawnServer(environmentOf(world), flags, { program: [process.execPath, manager] });
  expect((await server.get('/img/cat.jpg?w=40')).cache).toBe('fwd=miss; stored');
  expect((await server.get('/metrics', { headers: ADMIN })).text).toMatch('renders_total{outcome="stored"} 1');
  expect([await server.stop(), server.stderr.includes('--workers has no effect')]).toEqual([0, flags.length > 0]);
});
