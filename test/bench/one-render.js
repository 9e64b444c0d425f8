// node one-render.js FILE JOB. Prints a render's estimate and its peak, in bytes. It reads Linux's /proc.
import { readFileSync } from 'node:fs';
import { parseConfig } from '../../dist/src/config.js';
import { JobResolver, requestFor } from '../../dist/src/job/resolver.js';
import { EncoderProcesses } from '../../dist/src/render/encoder-processes.js';
import { Renderer } from '../../dist/src/render/renderer.js';

const [file, job] = process.argv.slice(2);
const config = parseConfig({ limits: { renderBytes: '4GB' } });
const encoders = new EncoderProcesses({ report: console.error }, new AbortController().signal);
const peakOf = (pid) => Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1] ?? 0) * 1024;

let [estimate, peak] = [0, 0];
const onCore = ({ bytes }, work) => {
  estimate = bytes;
  return work();
};
const renderer = new Renderer(config, onCore, (...args) => encoders.run(...args));
await (await renderer.open(readFileSync(new URL('../render/cases/red420.jpg', import.meta.url)))).render({ steps: [] });
const picture = await renderer.open(readFileSync(file));

if (job.includes('=')) {
  const before = process.memoryUsage.rss();
  await picture.render(new JobResolver(config).resolve(requestFor('a', Object.fromEntries(new URLSearchParams(job)))));
  peak = peakOf('self') - before;
} else {
  const watch = setInterval(() => {
    const child = readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8').trim();
    if (child) peak = Math.max(peak, peakOf(child));
  }, 10);
  await picture.renderInPlace(job === 'lossless' ? { formats: ['webp'], lossless: true } : { formats: job.split(',') });
  clearInterval(watch);
}
console.log(JSON.stringify({ estimate, peak }));
