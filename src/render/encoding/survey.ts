import type { Pixels } from '../raster.ts';

const SAMPLE_PIXELS = 200_000;
const MAX_COLOURS = 4096;
/** Neighbours that differ by no more than this are shading or grain. More is an edge. */
const SLIGHT = 32;

export interface Survey {
  /** `mixed` is anything unclear, such as a product on white, or a screenshot that holds a photograph. */
  kind: 'graphic' | 'mixed' | 'photo';
  /** How many were seen, up to a few thousand. */
  colours: number;
}

export const PHOTOGRAPH: Survey = { kind: 'photo', colours: MAX_COLOURS };

/**
 * Judges a picture from a sample of its rows. In a photograph most pixels differ slightly from both the one to the
 * left and the one above. In a graphic they are the same, or very different.
 */
export function survey(pixels: Pixels): Survey {
  const { data, width, channels } = pixels;
  const [rows, rowBytes] = [pixels.height * pixels.frames, width * channels];
  // Odd, so that it does not fall in step with the grid of enlarged pixel art.
  const step = Math.ceil((rows * width) / SAMPLE_PIXELS) | 1;
  const colours = new Set<number>();
  let [seen, busy, grainy] = [0, 0, 0];
  for (let y = 1; y < rows; y += step) {
    for (let at = y * rowBytes + channels; at < (y + 1) * rowBytes; at += channels) {
      if (channels === 4 && data[at + 3] === 0) continue;
      const left = distance(pixels, at, pixels, at - channels);
      const above = left && distance(pixels, at, pixels, at - rowBytes);
      if ((left > 0 || seen === 0) && colours.size < MAX_COLOURS) colours.add(data.readUIntLE(at, channels));
      seen += 1;
      if (above > 0) busy += 1;
      if (above > 0 && Math.max(left, above) <= SLIGHT) grainy += 1;
    }
  }
  const isPhoto = colours.size > 32 && (grainy > 0.25 * seen || (busy > 0.5 * seen && colours.size > 256));
  return { kind: isPhoto ? 'photo' : grainy <= 0.02 * seen ? 'graphic' : 'mixed', colours: colours.size };
}

/** The largest difference in any channel between two pixels, each given by its offset. */
export function distance(first: Pixels, at: number, second: Pixels, otherAt: number): number {
  let largest = 0;
  for (let channel = 0; channel < first.channels; channel += 1)
    largest = Math.max(largest, Math.abs((first.data[at + channel] ?? 0) - (second.data[otherAt + channel] ?? 0)));
  return largest;
}
