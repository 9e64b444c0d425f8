import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { texture } from '../support/pictures.ts';

/** What the chart is drawn from. */
export const ratios = [];

export const quantile = (values, fraction) =>
  values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * fraction + 0.5)];
export const median = (values) => quantile(values, 0.5);
export const short = (value) => Number(value.toPrecision(3)).toLocaleString('en-US', { maximumFractionDigits: 4 });

export async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** Runs the contenders in turn, each round starting with the next, after rounds that only warm them up. */
export async function interleave(contenders, rounds, warmUp = 1) {
  const names = Object.keys(contenders);
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = -warmUp; round < rounds; round++) {
    for (let turn = 0; turn < names.length; turn++) {
      const name = names[(round + warmUp + turn) % names.length];
      const sample = await contenders[name]();
      if (round >= 0) samples[name].push(sample);
    }
  }
  return samples;
}

/** The median, and the quartiles on either side. */
export function summary(samples, unit) {
  return `${short(median(samples))} ${unit} (${short(quantile(samples, 0.25))}–${short(quantile(samples, 0.75))})`;
}

export function row(...cells) {
  console.log(`| ${cells.join(' | ')} |`);
}

export function heading(title, ...columns) {
  console.log(`\n### ${title}\n`);
  row(...columns);
  row(...columns.map(() => '---'));
}

export const RATIO_COLUMNS = ['work', 'Thumbwell', 'compared with', 'which gave', 'ratio', 'goal'];

/** With `atLeast`, the ratio is how many times faster we are. With `atMost`, it is how many times longer we take. */
export function compare(work, ours, peer, theirs, unit, { atLeast, atMost } = {}) {
  const timesLonger = unit === '/s' ? median(theirs) / median(ours) : median(ours) / median(theirs);
  const ratio = atMost ? timesLonger : 1 / timesLonger;
  const isMet = atMost ? ratio <= atMost : ratio >= (atLeast ?? 0);
  const goal = atMost ? `at most ${atMost}×` : atLeast ? `at least ${atLeast}×` : '';
  row(work, summary(ours, unit), peer, summary(theirs, unit), `${short(ratio)}×`, goal + (isMet ? '' : ': **missed**'));
  if (atLeast) ratios.push({ work, peer, ratio });
}

/** In MB. Linux only. */
export function peakMemory(pid) {
  return (Number(readFileSync(`/proc/${pid}/status`, 'utf8').match(/VmHWM:\s+(\d+)/)[1]) * 1024) / 1e6;
}

/** An 8-megapixel JPEG: the corpus's, or one that is drawn, with noise so that it is as hard to decode. */
export async function photograph() {
  if (process.env.THUMBWELL_CORPUS) return readFileSync(join(process.env.THUMBWELL_CORPUS, 'photos/08mp-iphone6.jpg'));
  const noise = { width: 3264, height: 2448, channels: 3, noise: { type: 'gaussian', mean: 128, sigma: 8 } };
  return sharp(await texture(3264, 2448).png({ compressionLevel: 0 }).toBuffer())
    .composite([{ input: { create: noise }, blend: 'overlay' }])
    .jpeg({ quality: 88 })
    .toBuffer();
}
