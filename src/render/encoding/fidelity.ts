import { setImmediate } from 'node:timers/promises';
import type { Pixels } from '../raster.ts';
import { distance } from './survey.ts';

const PIXELS_PER_YIELD = 2 ** 16;
const SMOOTH = 2;
const VISIBLE_ON_SMOOTH = 3;

/** How near an encoding comes to the pixels that it was given. */
interface Fidelity {
  isExact: boolean;
  /** PSNR in dB, over the pixels that are not smooth. Empty space cannot flatter it. */
  detail: number;
  /** The share of smooth pixels that have visibly changed, as when a gradient turns into bands. */
  banding: number;
}

export async function fidelityOf(expected: Pixels, actual: Pixels): Promise<Fidelity> {
  const { data, channels } = expected;
  const rowBytes = expected.width * channels;
  let [changed, detailed, squares, banded] = [0, 0, 0, 0];
  for (let at = 0; at < data.length; at += channels) {
    if (at % (PIXELS_PER_YIELD * channels) === 0) await setImmediate();
    const error = squaredError(expected, actual, at);
    const isSmooth =
      distance(expected, at, expected, Math.max(0, at - channels)) <= SMOOTH &&
      distance(expected, at, expected, Math.max(0, at - rowBytes)) <= SMOOTH;
    if (error > 0) changed += 1;
    if (!isSmooth) [detailed, squares] = [detailed + 1, squares + error];
    else if (error > VISIBLE_ON_SMOOTH ** 2) banded += 1;
  }
  return {
    isExact: changed === 0,
    detail: squares === 0 ? Number.POSITIVE_INFINITY : 10 * Math.log10((255 ** 2 * detailed) / squares),
    banding: banded / (data.length / channels - detailed || 1),
  };
}

/** The mean over the channels. Colour counts for as much as it shows through its alpha. */
function squaredError({ data, channels }: Pixels, { data: other }: Pixels, at: number): number {
  const alpha = channels === 4 ? (data[at + 3] ?? 0) : 255;
  let sum = 0;
  for (let channel = at; channel < at + 3; channel += 1) sum += ((data[channel] ?? 0) - (other[channel] ?? 0)) ** 2;
  return (sum * (alpha / 255) ** 2) / 3 + (channels === 4 ? (alpha - (other[at + 3] ?? 0)) ** 2 : 0);
}
