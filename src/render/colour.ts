// Colour that libvips does not manage: what is named by ITU-T H.273 codes rather than by a profile, and CMYK with no
// profile. Both are converted as Chromium shows them on an sRGB screen.

import { setImmediate } from 'node:timers/promises';
import type { Sharp } from 'sharp';
import { Pixels } from './raster.ts';

export interface ColourCodes {
  primaries: number;
  transfer: number;
}

type Matrix = [number, number, number, number, number, number, number, number, number];

const PIXELS_PER_YIELD = 2 ** 16; // about two milliseconds of the event loop
const LEVELS = 4096;
const SRGB_PRIMARIES: Matrix = [1, 0, 0, 0, 1, 0, 0, 0, 1];
/** From linear light in each set of primaries to linear sRGB. */
const PRIMARIES: Record<number, Matrix> = {
  5: [1.044, -0.044, 0, 0, 1, 0, 0, 0.0118, 0.9882], // PAL
  6: [0.9395, 0.0502, 0.0103, 0.0178, 0.9658, 0.0164, -0.0016, -0.0044, 1.006], // NTSC
  9: [1.6605, -0.5876, -0.0728, -0.1246, 1.1329, -0.0083, -0.0182, -0.1006, 1.1187], // BT.2020
  11: [1.1575, -0.155, -0.0025, -0.0415, 1.0456, -0.0041, -0.0181, -0.0786, 1.0966], // DCI-P3
  12: [1.2249, -0.2249, 0, -0.0421, 1.0421, 0, -0.0196, -0.0786, 1.0983], // Display P3
};
const [PQ, HLG] = [16, 18];
const NITS = { white: 203, peak: 1000 };
const HEADROOM = NITS.peak / NITS.white;
const SHOULDER = 2.85; // fitted to Chromium's curve

const video = (value: number): number => value ** 2.4;
/** From a sample between 0 and 1 to linear light, where 1 is the white of a page. */
const TRANSFERS: Record<number, (value: number) => number> = {
  1: video,
  4: (value) => value ** 2.2,
  5: (value) => value ** 2.8,
  6: video,
  8: (value) => value,
  14: video,
  15: video,
  [PQ](value) {
    const power = value ** (1 / 78.84375);
    return (
      ((Math.max(0, power - 0.8359375) / (18.8515625 - 18.6875 * power)) ** (1 / 0.1593017578) * 10_000) / NITS.white
    );
  },
  [HLG]: (value) => (value <= 0.5 ? value ** 2 / 3 : (Math.exp((value - 0.55991073) / 0.17883277) + 0.28466892) / 12),
};

/** Codes that we do not know are taken as sRGB, as "unspecified" is. */
export function differsFromSrgb({ primaries, transfer }: ColourCodes): boolean {
  return primaries in PRIMARIES || transfer in TRANSFERS;
}

function isHdr({ transfer }: ColourCodes): boolean {
  return transfer === PQ || transfer === HLG;
}

export async function fromColourCodes(image: Sharp, codes: ColourCodes, frames: number): Promise<Pixels> {
  const { data, info } = await image
    .toColourspace('rgb16')
    .raw({ depth: 'ushort' })
    .toBuffer({ resolveWithObject: true });
  const samples = new Uint16Array(data.buffer, data.byteOffset, data.length / 2);
  const decode = TRANSFERS[codes.transfer] ?? fromSrgb;
  const light = Float32Array.from({ length: LEVELS }, (_, level) => decode(level / (LEVELS - 1)));
  const encoded = Uint8Array.from({ length: LEVELS }, (_, level) => Math.round(255 * toSrgb(level / (LEVELS - 1))));
  const read = (at: number): number => light[(samples[at] ?? 0) >> 4] ?? 0;
  const write = (value: number): number => encoded[Math.round(Math.min(1, Math.max(0, value)) * (LEVELS - 1))] ?? 0;
  const [rr, rg, rb, gr, gg, gb, br, bg, bb] = PRIMARIES[codes.primaries] ?? SRGB_PRIMARIES;
  const [output, { channels }] = [Buffer.allocUnsafe(samples.length), info];
  await forEachPixel(info.width * info.height, (pixel) => {
    const at = pixel * channels;
    const [red, green, blue] = [read(at), read(at + 1), read(at + 2)];
    const gain = isHdr(codes) ? toneGain(red, green, blue, codes.transfer) : 1;
    output[at] = write(gain * (rr * red + rg * green + rb * blue));
    output[at + 1] = write(gain * (gr * red + gg * green + gb * blue));
    output[at + 2] = write(gain * (br * red + bg * green + bb * blue));
    if (channels === 4) output[at + 3] = (samples[at + 3] ?? 0) >> 8;
  });
  return new Pixels(output, { width: info.width, height: info.height / frames }, frames, channels);
}

/** Each ink takes away its share of the light. A guess at a press would turn black purple. */
export async function fromPlainCmyk(image: Sharp): Promise<Pixels> {
  const inks = image.pipelineColourspace('cmyk').toColourspace('cmyk').removeAlpha();
  const { data, info } = await inks.raw().toBuffer({ resolveWithObject: true });
  const output = Buffer.allocUnsafe(info.width * info.height * 3);
  await forEachPixel(info.width * info.height, (pixel) => {
    const paper = 1 - (data[pixel * 4 + 3] ?? 0) / 255;
    for (let ink = 0; ink < 3; ink += 1)
      output[pixel * 3 + ink] = Math.round((255 - (data[pixel * 4 + ink] ?? 0)) * paper);
  });
  return new Pixels(output, info, 1, 3);
}

/** Everything up to the white of a page is halved, which leaves the upper half of the range for highlights. */
function toneGain(red: number, green: number, blue: number, transfer: number): number {
  // HLG gives the light of the scene, which a screen shows with a gamma of 1.2.
  const toScreen = transfer === HLG ? HEADROOM * (0.2627 * red + 0.678 * green + 0.0593 * blue) ** 0.2 : 1;
  const brightest = toScreen * Math.max(red, green, blue);
  if (brightest <= 1) return toScreen / 2;
  const share = Math.min(1, (brightest - 1) / (HEADROOM - 1));
  return (toScreen * (1 + (SHOULDER * share) / (1 + (SHOULDER - 1) * share))) / 2 / brightest;
}

async function forEachPixel(count: number, work: (pixel: number) => void): Promise<void> {
  for (let start = 0; start < count; start += PIXELS_PER_YIELD) {
    for (let pixel = start; pixel < Math.min(count, start + PIXELS_PER_YIELD); pixel += 1) work(pixel);
    await setImmediate();
  }
}

function fromSrgb(value: number): number {
  return value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4;
}

function toSrgb(light: number): number {
  return light <= 0.0031308 ? light * 12.92 : 1.055 * light ** (1 / 2.4) - 0.055;
}
