import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { pages } from '../support/docs.ts';
import { diagram, logo, pixelArt, screenRecording, screenshot } from '../support/drawings.ts';
import { render } from '../support/render.ts';
import { startChromium } from '../support/tools.ts';
import { heading, median, photograph, row, short, timed } from './measure.ts';
import { decibels, mean, scoreOf } from './score.ts';

const SETTINGS = [
  ['jpeg', { quality: 80 }],
  ['jpeg', { quality: 80, mozjpeg: true }],
  ['webp', { quality: 80, effort: 2 }],
  ['webp', { quality: 80, effort: 4 }],
  ['avif', { quality: 60, effort: 0 }],
  ['avif', { quality: 60, effort: 2 }],
  ['avif', { quality: 60, effort: 4 }],
];

export async function encoders(stage) {
  const folder = process.env.THUMBWELL_CORPUS && join(process.env.THUMBWELL_CORPUS, 'photos');
  const photos = folder ? readdirSync(folder).map((name) => readFileSync(join(folder, name))) : [await photograph()];
  const asPng = await Promise.all(photos.map((photo) => sharp(photo).autoOrient().resize(800).png().toBuffer()));
  const three = (draw) => Promise.all([1, 2, 3].map((seed) => draw(seed)));
  const graphics = {
    'screenshots, by Chromium': await screenshotsOfText(stage),
    'screenshots with unhinted text': await three(screenshot),
    logos: await three(logo),
    diagrams: await three(diagram),
    'pixel art': await three(pixelArt),
  };

  heading('Each kind of picture', 'kind', 'job', 'KB', 'ms', 'PSNR', 'SSIM', 'sharp: KB', 'ms', 'PSNR', 'SSIM');
  for (const [kind, sources] of Object.entries(graphics)) {
    await compareOn(kind, sources, 'webp', 1);
    await compareOn('', sources, 'webp', 0.5);
    await compareOn('', sources, 'png', 0.5);
  }
  await compareOn('a screen recording', [await screenRecording()], 'webp', 1);
  await compareOn('photographs as PNG', asPng, 'webp', 1);
  for (const format of ['jpeg', 'webp', 'avif']) await compareOn('photographs', photos, format, 0.25);

  heading('Settings for photographs at 800 px', 'format', 'settings', 'KB', 'ms', 'PSNR', 'SSIM');
  for (const [format, settings] of SETTINGS) {
    const described = Object.entries(settings).map(([name, value]) => (value === true ? name : `${name} ${value}`));
    const encode = (source) => sharp(source).toFormat(format, settings).toBuffer();
    row(format, described.join(', '), ...(await measure(asPng, encode, sharp)));
  }
}

/** The project's own manual, as a browser draws text. */
async function screenshotsOfText({ cleanup }) {
  const page = await (await startChromium(cleanup)).newPage({ viewport: { width: 1280, height: 800 } });
  const shots = [];
  for (const [index, font] of ['14px monospace', '16px sans-serif', '18px serif'].entries()) {
    await page.setContent(`<h1 style="background: #1d2939; color: white">Manual</h1><pre style="font: ${font}"></pre>`);
    await page.locator('pre').evaluate((element, text) => element.append(text), pages[index].text);
    shots.push(await page.screenshot());
  }
  return shots;
}

/** sharp's defaults are what ipx uses. */
async function compareOn(kind, sources, format, scale) {
  const sizes = new Map();
  for (const source of sources) {
    const { width, height } = (await sharp(source).metadata()).autoOrient;
    const w = Math.round(width * scale);
    sizes.set(source, [w, Math.round((height * w) / width)]);
  }
  const scaled = (source) =>
    sharp(source, { animated: true, autoOrient: true }).resize(...sizes.get(source), { fit: 'fill' });
  const ours = async (source) => (await render(source, { format, w: sizes.get(source)[0] })).bytes;
  const theirs = (source) => scaled(source).toFormat(format).toBuffer();
  const job = `${format}, ${scale === 1 ? 'own size' : `${scale * 100}%`}`;
  row(kind, job, ...(await measure(sources, ours, scaled)), ...(await measure(sources, theirs, scaled)));
}

/** Means over the sources. */
async function measure(sources, encode, wanted) {
  const results = [];
  for (const source of sources) {
    const bytes = await encode(source);
    const times = [await timed(() => encode(source)), await timed(() => encode(source))];
    results.push({ kilobytes: bytes.length / 1000, ms: median(times), ...(await scoreOf(bytes, wanted(source))) });
  }
  const [kilobytes, ms, psnr, ssim] = Object.keys(results[0]).map((name) => mean(results.map((each) => each[name])));
  return [short(kilobytes), short(ms), decibels(psnr), ssim.toFixed(3)];
}
