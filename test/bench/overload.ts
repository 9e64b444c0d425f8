import assert from 'node:assert/strict';
import { linkSync, writeFileSync } from 'node:fs';
import { Agent } from 'node:http';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { environmentOf, spawnServer } from '../support/command.ts';
import { pngDeclaring } from '../support/pictures.ts';
import { heading, peakMemory, photograph, quantile, row, short, timed } from './measure.ts';

const SECONDS = 30;
const SOURCES = 5000;

/** Cold jobs at ten times the rate that the server can render, with the default limits. */
export async function overload(stage) {
  writeFileSync(join(stage.folder, 'photo.jpg'), await photograph());
  writeFileSync(join(stage.folder, 'huge.png'), await pngDeclaring(60_000, 60_000));
  for (let index = 0; index < SOURCES; index++)
    linkSync(join(stage.folder, 'photo.jpg'), join(stage.folder, `${index}.jpg`));
  const server = await spawnServer(
    environmentOf({ options: { ...stage.optionsFor('overload'), secret: '' } }),
    [],
    stage,
  );
  const agent = new Agent({ keepAlive: true });
  stage.cleanup.add(() => agent.destroy());
  let count = 0;
  const cold = () => server.get(`/img/${count % SOURCES}.jpg?w=400&v=${count++}`, { agent });

  await cold();
  const trial = availableParallelism() * 50;
  const capacity = (trial * 1000) / (await timed(() => Promise.all(Array.from({ length: trial }, cold))));

  const before = peakMemory(server.child.pid);
  const refusalMs = await timed(async () => assert.equal((await server.get('/img/huge.png?w=400')).status, 422));
  heading('A small file that declares 60,000×60,000', 'refused in', 'growth of peak memory');
  row(`${short(refusalMs)} ms`, `${short(peakMemory(server.child.pid) - before)} MB`);

  const times = { hit: [], 200: [], 503: [] };
  const record = async (request, kind?) => {
    const start = performance.now();
    const { status } = await request();
    assert.ok(status === 200 || (status === 503 && !kind));
    times[kind ?? status].push(performance.now() - start);
  };
  const asked = [];
  for (const start = performance.now(); performance.now() - start < SECONDS * 1000; await sleep(20)) {
    while (count - trial < ((performance.now() - start) / 1000) * capacity * 10) asked.push(record(cold));
    asked.push(record(() => server.get('/img/0.jpg?w=400&v=0', { agent }), 'hit'));
  }
  await Promise.all(asked);

  heading(
    `${short(capacity * 10)} cold jobs a second for ${SECONDS} s, at a peak of ${short(peakMemory(server.child.pid))} MB`,
    'answer',
    'count',
    'median',
    'p99',
  );
  for (const [kind, all] of Object.entries(times))
    row(kind, all.length, ...[0.5, 0.99].map((fraction) => `${short(quantile(all, fraction))} ms`));
}
