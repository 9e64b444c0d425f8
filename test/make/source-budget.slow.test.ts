import { existsSync, readFileSync } from 'node:fs';
import { link } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { createSigner } from '../../dist/src/sign.js';
import { environmentOf, spawnServer } from '../support/command.ts';
import { hugeJpeg } from '../support/pictures.ts';
import { createWorld, SECRET } from '../support/site.ts';

test.runIf(existsSync('/proc/self/status'))('sixteen 39 MB JPEGs at once stay within a small machine', async () => {
  const world = await createWorld({ limits: { renderBytes: '256MB', renders: 3, waitMs: 120_000 } });
  await world.addSource('0.jpg', Buffer.concat([await hugeJpeg('blue', 8000, 6000)], 39e6));
  const names = Array.from({ length: 16 }, (_, index) => `${index}.jpg`);
  for (const name of names.slice(1)) await link(world.sourcePath('0.jpg'), world.sourcePath(name));
  const server = await spawnServer(environmentOf(world));
  const signer = createSigner({ secret: SECRET, baseUrl: server.url });
  const answers = await Promise.all(names.map((name) => fetch(signer.jobUrl(name, { w: 400 }))));
  expect(answers.map(({ status }) => status)).toEqual(Array(16).fill(200));
  const peak = Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${server.child.pid}/status`, 'utf8'))[1]) * 1024;
  expect(peak).toBeLessThan(450e6);
});
