import type { Sharp } from 'sharp';
import type { Deadline } from './deadline.ts';
import { Pixels } from './raster.ts';

/**
 * sharp takes a transparent pixel for a black one, and so draws a grey ring round a shape. Here the colours are first
 * spread into the transparent parts and sharpened alone, and the alpha is then put back as it was.
 */
export async function sharpen(frame: Pixels, sigma: number, { deadline }: { deadline: Deadline }): Promise<Pixels> {
  const run = (image: Sharp): Promise<Pixels> => Pixels.from(deadline.limit(image));
  if (frame.channels < 4) return run(frame.open().sharpen({ sigma }));

  const { width, height } = frame;
  const spread = await run(frame.open().blur({ sigma: 2 * sigma + 1, minAmplitude: 0.05 }));
  const backdrop = await run(spread.open().removeAlpha());
  const filled = await run(backdrop.open().composite([{ input: frame.data, raw: { width, height, channels: 4 } }]));
  const colours = await run((await run(filled.open().removeAlpha())).open().sharpen({ sigma }));
  const alpha = await run(frame.open().extractChannel('alpha'));
  return run(colours.open().joinChannel(alpha.data, { raw: { width, height, channels: 1 } }));
}
