// Run with --expose-gc. Asks for one source at 60 widths, and prints the statuses and the megabytes that stay in use.
import { setTimeout as sleep } from 'node:timers/promises';
import { createThumbwell } from '../../dist/src/index.js';

const { options, parameters } = JSON.parse(process.argv[2]);
const thumbs = await createThumbwell({ ...options, logger: { debug() {}, info() {}, warn() {}, error() {} } });

async function megabytes() {
  // Native memory is freed by finalisers, which run after a collection.
  for (let round = 0; round < 3; round++) await sleep(10).then(globalThis.gc);
  const { heapUsed, external, rss } = process.memoryUsage();
  return { held: (heapUsed + external) / 1e6, rss: rss / 1e6 };
}

const [before, statuses] = [await megabytes(), new Set()];
for (let w = 100; w < 160; w++) {
  const url = `http://localhost${thumbs.jobUrl('big.jpg', { ...parameters, w })}`;
  statuses.add((await thumbs.fetch(new Request(url))).status);
}
const after = await megabytes();
console.log(JSON.stringify({ statuses: [...statuses], grew: after.held - before.held, rss: after.rss }));
await thumbs.close();
