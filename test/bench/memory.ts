import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { ROOT } from '../support/command.ts';
import { grainy, longGif, plain, sample } from '../support/pictures.ts';
import { heading, row } from './measure.ts';

const corpus = process.env.THUMBWELL_CORPUS;

/** A real photograph if there is a corpus, stretched to any size. */
export async function photographs() {
  const bytes = corpus
    ? readFileSync(`${corpus}/photos/12mp-pixel.jpg`)
    : await grainy(4000, 3000).jpeg({ quality: 92 }).toBuffer();
  return (width, height) => sharp(bytes).resize(width, height, { fit: 'fill' });
}

/** Each render's estimate beside its real peak, in a process of its own. It fails if an estimate is too low. */
export async function memory({ folder }) {
  const photo = await photographs();
  const cases = [
    ['48 MP JPEG', photo(8000, 6000).jpeg(), 'w=400', 'w=2560', 'w=4100'],
    ['48 MP JPEG, progressive', photo(8000, 6000).jpeg({ progressive: true }), 'w=400'],
    ['48 MP JPEG, turned', photo(8000, 6000).withMetadata({ orientation: 6 }).jpeg(), 'w=1600'],
    ['12 MP JPEG', photo(4048, 3036).jpeg({ quality: 95 }), 'avif', 'webp'],
    [
      '4 MP JPEG',
      photo(2000, 2000).jpeg({ quality: 92 }),
      'f=webp',
      'f=avif',
      'f=png',
      'rotate=90&blur=3',
      'avif',
      'webp',
    ],
    ['3 MP PNG', photo(2000, 1500).png({ compressionLevel: 2 }), 'w=400', 'f=webp', 'lossless'],
    [
      '3 MP PNG, interlaced, with alpha',
      photo(2000, 1500).ensureAlpha(0.5).png({ progressive: true }),
      'w=400',
      'webp',
    ],
    ['2 MP screenshot', sharp(sample('scaled-shot.png')), 'f=webp', 'w=1200&f=webp', 'w=1200', 'avif,webp'],
    ['flat 64 MP PNG', plain('teal', 8000, 8000).png(), 'w=400'],
    ['12 MP WebP', photo(4000, 3000).webp({ effort: 0 }), 'w=3000&f=jpeg'],
    ['6 MP AVIF', photo(3000, 2000).avif({ effort: 0 }), 'w=400&f=jpeg'],
    ['12 MP TIFF', photo(4000, 3000).tiff({ compression: 'none' }), 'w=400'],
    ['GIF of 220 frames at 1280×720', { toBuffer: longGif }, 'w=200', 'w=400&f=webp', 'webp'],
    ...(corpus
      ? [['12 MP HEIC', { toBuffer: () => readFileSync(`${corpus}/heic/iphone_13_pro_max.HEIC`) }, 'w=400']]
      : []),
  ];

  heading('Memory of one render', 'source', 'thumbnail, or formats in place', 'estimate', 'peak', 'peak over estimate');
  let worst = 0;
  for (const [name, image, ...jobs] of cases) {
    writeFileSync(join(folder, 'source'), await image.toBuffer());
    for (const job of jobs) {
      const args = [`${ROOT}test/bench/one-render.js`, join(folder, 'source'), job];
      const { estimate, peak } = JSON.parse(execFileSync(process.execPath, args, { encoding: 'utf8' }));
      worst = Math.max(worst, peak / estimate);
      row(name, job, ...[estimate, peak].map((bytes) => `${Math.round(bytes / 1e6)} MB`), (peak / estimate).toFixed(2));
    }
  }
  assert.ok(worst <= 1, 'An estimate is too low');
}
