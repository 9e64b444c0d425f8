import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import express from 'express';
import { publicApi, startLibrary } from '../../dist/src/thumbwell.js';
import { screenRecording, screenshot } from '../support/drawings.ts';
import { serve } from '../support/network.ts';
import { grainy, sample } from '../support/pictures.ts';
import { startChromium } from '../support/tools.ts';
import { heading, row, short, timed } from './measure.ts';
import { butteraugli } from './score.ts';

const SITES = {
  agency: (folder) => theme(folder, 'startbootstrap-agency@7.0.12'),
  creative: (folder) => theme(folder, 'startbootstrap-creative@7.0.7'),
  'clean-blog': (folder) => theme(folder, 'startbootstrap-clean-blog@6.0.9'),
  'admin-lte': (folder) => ({ source: unpack(folder, 'admin-lte@3.2.0'), pages: ['pages/examples/profile.html'] }),
  drawn: drawPage,
};
const SCREENS = {
  phone: { viewport: { width: 390, height: 844 }, deviceScaleFactor: 3 },
  desktop: { viewport: { width: 1440, height: 900 }, deviceScaleFactor: 1 },
};

/** Published sites, fetched now, in Chromium: as they are, with optimize(), and with rewrite() too. */
export async function sites(stage) {
  const browser = await startChromium(stage.cleanup);
  heading(
    'Image bytes of real sites',
    'site',
    'screen',
    'plain',
    'optimize()',
    'with rewrite() too',
    'worst butteraugli',
    'seconds to make',
  );
  for (const name of Object.keys(SITES)) {
    const site = await openSite(stage, name);
    // A first view has the results made.
    const ms = await timed(async () => {
      for (const page of site.pages) await view(browser, `${site.urls.optimized}/${page}`, SCREENS.desktop);
      await site.settled();
    });
    const scores = new Map();
    for (const [screen, options] of Object.entries(SCREENS)) {
      const sums = await compareViews(browser, site, options, `${name}-${screen}`, scores);
      row(name, screen, ...shares(sums), Math.max(...scores.values()).toFixed(1), short(ms / 1000));
    }
  }
}

function unpack(folder, spec) {
  const tarball = execFileSync('npm', ['pack', '--silent', spec], { cwd: folder, encoding: 'utf8' }).trim();
  execFileSync('tar', ['-xzf', tarball], { cwd: folder });
  return join(folder, 'package');
}

function theme(folder, spec) {
  const source = join(unpack(folder, spec), 'dist');
  return { source, pages: readdirSync(source).filter((file) => file.endsWith('.html')) };
}

/** What people upload: phone photographs, screenshots and GIFs. */
async function drawPage(source) {
  const corpus = process.env.THUMBWELL_CORPUS;
  const photo = (name, seed) =>
    corpus ? readFileSync(`${corpus}/photos/${name}`) : grainy(3264, 2448, seed).jpeg({ quality: 92 }).toBuffer();
  const files = {
    'a.jpg': photo('08mp-iphone6.jpg', 1),
    'b.jpg': photo('12mp-pixel.jpg', 2),
    'a.png': screenshot(),
    'b.png': sample('scaled-shot.png'),
    'a.gif': screenRecording(),
    'b.gif': sample('blank-first.gif'),
  };
  for (const [name, bytes] of Object.entries(files)) writeFileSync(join(source, name), await bytes);
  const tags = Object.keys(files).map((name) => `<img src="/${name}" style="max-width: 100%">`);
  writeFileSync(join(source, 'index.html'), `<!doctype html>${tags.join('')}`);
  return { source, pages: ['index.html'] };
}

function shares({ plain, optimized, both }) {
  const share = (bytes) => `${short(bytes / 1000)} KB (${Math.round((100 * bytes) / plain)}%)`;
  return [`${short(plain / 1000)} KB`, share(optimized), share(both)];
}

async function openSite(stage, name) {
  const folder = join(stage.folder, name);
  mkdirSync(folder);
  const { source, pages } = await SITES[name](folder);
  const parts = await startLibrary({ ...stage.optionsFor(name), source, basePath: '/_thumbwell' });
  const thumbs = publicApi(parts);
  stage.cleanup.add(() => thumbs.close());
  const behind = (...middleware) => serve(express().use([...middleware, express.static(source)]), stage.cleanup);
  const urls = {
    plain: await behind(),
    optimized: await behind(thumbs.optimize()),
    both: await behind(thumbs.rewrite({ prefix: '/' }), thumbs.router, thumbs.optimize()),
  };
  return { urls, pages, settled: parts.optimizer.settled };
}

/** Fails if an image is heavier, or the DOM or any box differs. THUMBWELL_SCREENSHOTS names a folder to keep them in. */
async function compareViews(browser, { urls, pages }, screen, label, scores) {
  const sums = { plain: 0, optimized: 0, both: 0 };
  for (const page of pages) {
    const views = {};
    await view(browser, `${urls.both}/${page}`, screen); // so that what rewrite() asks for has been made
    for (const [name, url] of Object.entries(urls)) {
      views[name] = await view(browser, `${url}/${page}`, screen);
      sums[name] += [...views[name].bytes.values()].reduce((sum, bytes) => sum + bytes.length, 0);
      const folder = process.env.THUMBWELL_SCREENSHOTS;
      if (folder)
        writeFileSync(join(folder, `${label}-${page.replaceAll('/', '-')}-${name}.png`), views[name].screenshot);
    }
    const { plain, optimized, both } = views;
    for (const [path, bytes] of optimized.bytes) {
      const original = plain.bytes.get(path);
      assert.ok(bytes.length <= original.length, `${path} is heavier`);
      if (!scores.has(path)) scores.set(path, bytes.equals(original) ? 0 : await butteraugli(bytes, original));
    }
    assert.equal(optimized.dom, plain.dom);
    assert.deepEqual([optimized.boxes, both.boxes], [plain.boxes, plain.boxes]);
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
    const sizes = images.map(async (response) => [new URL(response.url()).pathname, await response.body()]);
    const boxes = await page.$$eval('body *', (all) =>
      all.map((element) => Object.values(element.getBoundingClientRect().toJSON()).map(Math.round).join()),
    );
    return { screenshot, boxes, dom: await page.content(), bytes: new Map(await Promise.all(sizes)) };
  } finally {
    await context.close();
  }
}
