import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import express from 'express';
import sharp from 'sharp';
import { createThumbwell } from '../../dist/src/index.js';
import { environmentOf, printed, ROOT, start, thumbwell } from '../support/command.ts';
import { send, serve } from '../support/network.ts';
import { startChromium } from '../support/tools.ts';
import { throughput } from './load.ts';
import { compare, heading, interleave, RATIO_COLUMNS, row, short, timed } from './measure.ts';
import { scoreOf } from './score.ts';

const SITES = ['startbootstrap-agency@7.0.12', 'startbootstrap-creative@7.0.7', 'startbootstrap-clean-blog@6.0.9'];
const SCREENS = {
  phone: { viewport: { width: 390, height: 844 }, deviceScaleFactor: 3 },
  desktop: { viewport: { width: 1440, height: 900 }, deviceScaleFactor: 1 },
};
const ACCEPT = 'image/avif,image/webp,*/*';

/** Published sites, fetched now, in Chromium: as they are, with optimize(), and with rewrite() too. */
export async function sites(stage) {
  const browser = await startChromium(stage.cleanup);
  const totals = { plain: 0, optimized: 0, both: 0 };
  let [site, warmMs] = [undefined, 0];
  heading('Image bytes of real sites', 'site', 'screen', 'plain', 'optimize()', 'with rewrite() too', 'lowest SSIM');
  for (const spec of SITES) {
    site = await openSite(stage, spec);
    warmMs += site.warmMs;
    for (const [screen, options] of Object.entries(SCREENS)) {
      const sums = await compareViews(browser, site, options, `${site.name}-${screen}`);
      for (const name of Object.keys(totals)) totals[name] += sums[name];
      row(site.name, screen, ...shares(sums), sums.ssim.toFixed(3));
    }
  }
  row('all', '', ...shares(totals), '');
  console.log(`\nwarm --optimize took ${short(warmMs / 1000)} s for the three.`);
  await hitRate(stage, site);
}

function shares({ plain, optimized, both }) {
  const share = (bytes) => `${short(bytes / 1000)} KB (${Math.round((100 * bytes) / plain)}%)`;
  return [`${short(plain / 1000)} KB`, share(optimized), share(both)];
}

async function openSite(stage, spec) {
  const name = spec.replace(/^startbootstrap-|@.*/g, '');
  const folder = join(stage.folder, name);
  mkdirSync(folder);
  const tarball = execFileSync('npm', ['pack', '--silent', spec], { cwd: folder, encoding: 'utf8' }).trim();
  execFileSync('tar', ['-xzf', tarball], { cwd: folder });

  const source = join(folder, 'package/dist');
  const options = { ...stage.optionsFor(name), source, basePath: '/_thumbwell' };
  const warm = async () =>
    assert.equal((await thumbwell(['warm', '--optimize'], environmentOf({ options }), stage)).code, 0);
  const warmMs = await timed(warm);
  const thumbs = await createThumbwell(options);
  stage.cleanup.add(() => thumbs.close());
  const behind = (...middleware) => serve(express().use([...middleware, express.static(source)]), stage.cleanup);
  const urls = {
    plain: await behind(),
    optimized: await behind(thumbs.optimize()),
    both: await behind(thumbs.rewrite({ prefix: '/' }), thumbs.router, thumbs.optimize()),
  };
  return { name, options, urls, warmMs, pages: readdirSync(source).filter((file) => file.endsWith('.html')) };
}

/** Fails if an image is heavier, or the DOM or any box differs. THUMBWELL_SCREENSHOTS names a folder to keep them in. */
async function compareViews(browser, { urls, pages }, screen, label) {
  const sums = { plain: 0, optimized: 0, both: 0, ssim: 1 };
  for (const page of pages) {
    const views = {};
    await view(browser, `${urls.both}/${page}`, screen); // so that what rewrite() asks for has been made
    for (const [name, url] of Object.entries(urls)) {
      views[name] = await view(browser, `${url}/${page}`, screen);
      sums[name] += [...views[name].bytes.values()].reduce((sum, bytes) => sum + bytes, 0);
      const folder = process.env.THUMBWELL_SCREENSHOTS;
      if (folder) writeFileSync(join(folder, `${label}-${page}-${name}.png`), views[name].screenshot);
    }
    const { plain, optimized, both } = views;
    for (const [path, bytes] of optimized.bytes) assert.ok(bytes <= plain.bytes.get(path), `${path} is heavier`);
    assert.equal(optimized.dom, plain.dom);
    assert.deepEqual([optimized.boxes, both.boxes], [plain.boxes, plain.boxes]);
    sums.ssim = Math.min(sums.ssim, (await scoreOf(optimized.screenshot, sharp(plain.screenshot))).ssim);
  }
  return sums;
}

async function view(browser, url, screen) {
  const context = await browser.newContext(screen);
  try {
    const page = await context.newPage();
    await page.route(
      (other) => other.origin !== new URL(url).origin,
      (route) => route.abort(),
    );
    const images = [];
    page.on(
      'response',
      (response) => response.request().resourceType() === 'image' && response.ok() && images.push(response),
    );
    await page.goto(url);
    const screenshot = await page.screenshot({ animations: 'disabled' });
    const sizes = images.map(async (response) => [new URL(response.url()).pathname, (await response.body()).length]);
    const boxes = await page.$$eval('body *', (all) =>
      all.map((element) => Object.values(element.getBoundingClientRect().toJSON()).map(Math.round).join()),
    );
    return { screenshot, boxes, dom: await page.content(), bytes: new Map(await Promise.all(sizes)) };
  } finally {
    await context.close();
  }
}

async function hitRate(stage, { options }) {
  const path = '/assets/img/post-sample-image.jpg';
  const contenders = {};
  for (const kind of ['optimize', 'static']) {
    const program = [process.execPath, `${ROOT}test/bench/peer.js`];
    const [url] = await printed(
      start([kind, options.source, JSON.stringify(options)], {}, { ...stage, program }),
      /http\S+/,
    );
    const { bytes, headers } = await send(url, path, { headers: { accept: ACCEPT } });
    assert.equal(headers['content-type'], kind === 'static' ? 'image/jpeg' : 'image/avif');
    contenders[kind] = () => throughput(url, () => [path, bytes], { headers: `Accept: ${ACCEPT}\r\n` });
  }
  const rates = await interleave(contenders, 5);
  heading('Hits in place', ...RATIO_COLUMNS);
  compare('an image through optimize()', rates.optimize, 'its original by express.static', rates.static, '/s', {
    atLeast: 1,
  });
}
