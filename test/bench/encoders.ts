import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { heading, median, photograph, row, short, timed } from './measure.ts';

const SETTINGS = [
  ['jpeg', { quality: 80 }],
  ['jpeg', { quality: 80, progressive: true }],
  ['jpeg', { quality: 80, mozjpeg: true }],
  ['webp', { quality: 80, effort: 0 }],
  ['webp', { quality: 80, effort: 2 }],
  ['webp', { quality: 80, effort: 4 }],
  ['avif', { quality: 60, effort: 0 }],
  ['avif', { quality: 55, effort: 2 }],
  ['avif', { quality: 60, effort: 2 }],
  ['avif', { quality: 65, effort: 2 }],
  ['avif', { quality: 60, effort: 4 }],
  ['png', {}],
  ['png', { adaptiveFiltering: true }],
];

export async function encoders() {
  const folder = process.env.THUMBWELL_CORPUS && join(process.env.THUMBWELL_CORPUS, 'photos');
  const photos = folder ? readdirSync(folder).map((name) => join(folder, name)) : [await photograph()];
  const rasters = await Promise.all(
    photos.map((photo) => sharp(photo).autoOrient().resize(800).raw().toBuffer({ resolveWithObject: true })),
  );
  const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;

  heading('Encoders, at 800 px wide', 'format', 'settings', 'KB', 'ms', 'PSNR in dB');
  for (const [format, settings] of SETTINGS) {
    const results = [];
    for (const { data, info } of rasters) {
      const encode = () =>
        sharp(data, { raw: { width: info.width, height: info.height, channels: 3 } })
          .toFormat(format, settings)
          .toBuffer();
      const bytes = await encode();
      const decoded = await sharp(bytes).raw().toBuffer();
      const error = decoded.reduce((sum, value, index) => sum + (value - data[index]) ** 2, 0) / data.length;
      results.push([
        bytes.length / 1000,
        median([await timed(encode), await timed(encode), await timed(encode)]),
        10 * Math.log10(255 ** 2 / error),
      ]);
    }
    const described = Object.entries(settings).map(([name, value]) => (value === true ? name : `${name} ${value}`));
    row(
      format,
      described.join(', '),
      ...[0, 1, 2].map((column) => short(mean(results.map((result) => result[column])))),
    );
  }
}
