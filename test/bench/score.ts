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

export const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;
export const decibels = (psnr) => (Number.isFinite(psnr) ? psnr.toFixed(1) : 'exact');
