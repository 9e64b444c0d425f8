import { execFileSync } from 'node:child_process';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import sharp from 'sharp';
import { ssim } from 'ssim.js';

/** As it shows on grey. An animation is one strip of frames. */
async function rgbaOf(image) {
  const flat = image.flatten({ background: 'gray' }).toColourspace('srgb').ensureAlpha();
  const { data, info } = await flat.raw().toBuffer({ resolveWithObject: true });
  return { data, width: info.width, height: info.height };
}

/** PSNR in dB over red, green and blue, and SSIM over the brightness at full size. `wanted` is a sharp pipeline. */
export async function scoreOf(bytes, wanted) {
  const [got, reference] = [await rgbaOf(sharp(bytes, { animated: true })), await rgbaOf(wanted)];
  const squares = got.data.reduce((sum, value, index) => sum + (value - reference.data[index]) ** 2, 0);
  return {
    psnr: 10 * Math.log10((255 ** 2 * got.width * got.height * 3) / squares),
    ssim: ssim(got, reference, { downsample: false }).mssim,
  };
}

/** The distance of the worst region, on grey. Over 4 MP it is taken at 2, as in place. It needs Debian's libjxl-devtools. */
export async function butteraugli(bytes, original) {
  const folder = await mkdtemp(join(tmpdir(), 'thumbwell-score-'));
  const { width, height } = await sharp(bytes).metadata();
  const seenWidth = width * height > 4e6 ? Math.round(Math.sqrt((2e6 * width) / height)) : undefined;
  const files = ['a.png', 'b.png'].map((name) => join(folder, name));
  for (const [index, picture] of [original, bytes].entries()) {
    const { pages = 1 } = await sharp(picture).metadata();
    // Of an animation, its last frame.
    const image = sharp(picture, { autoOrient: true, page: pages - 1 }).resize(seenWidth, null, {
      fastShrinkOnLoad: false,
    });
    await image.flatten({ background: 'gray' }).toColourspace('srgb').png({ compressionLevel: 0 }).toFile(files[index]);
  }
  const output = execFileSync('butteraugli_main', files, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'ignore'] });
  await rm(folder, { recursive: true });
  return Number.parseFloat(output);
}

export const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;
export const decibels = (psnr) => (Number.isFinite(psnr) ? psnr.toFixed(1) : 'exact');
