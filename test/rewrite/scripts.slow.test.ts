import { buildSync } from 'esbuild';
import express from 'express';
import helmet from 'helmet';
import { createElement } from 'react';
import { renderToString } from 'react-dom/server';
import sharp from 'sharp';
import { beforeAll, beforeEach, expect, test } from 'vitest';
import { perFile } from '../support/cleanup.ts';
import { ROOT } from '../support/command.ts';
import { encodeInProcess } from '../support/encoder.ts';
import { serve } from '../support/network.ts';
import { apng, colourAt, grainy, jpeg, plain, sample } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';
import { reusedPages, startChromium } from '../support/tools.ts';

beforeEach(encodeInProcess);

let blankPage;
beforeAll(async () => {
  blankPage = reusedPages(await startChromium(perFile));
});

/** `shop.body` is the page, behind both rewrite() and optimize(). */
async function startShop(body, options = {}, overrides = {}) {
  const site = await startSite({ basePath: '/_thumbwell', ...overrides });
  for (const colour of ['red', 'lime']) await site.addSource(`${colour}.jpg`, jpeg(colour, 1200, 600));
  const shop = { ...site, body, headers: {}, before: express.Router() };
  const app = express()
    .use(shop.before)
    .use(
      site.thumbs.rewrite({ prefix: '/images/', ...options }),
      site.thumbs.router,
      site.thumbs.optimize({ prefix: '/images/' }),
    )
    .use('/images', express.static(site.options.source))
    .get('/', (_req, res) => res.set(shop.headers).send(`<!doctype html>${shop.body}`));
  const url = await serve(app);

  /** With an empty cache. */
  shop.view = async (deviceScaleFactor = 1) => {
    const page = await blankPage({ deviceScaleFactor });
    const [images, errors] = [[], []];
    page.on(
      'response',
      (response) => response.request().resourceType() === 'image' && response.ok() && images.push(response),
    );
    page.on('pageerror', (error) => errors.push(error));
    await page.goto(url);
    const colour = async () => colourAt(await page.locator('img').screenshot());
    return { page, colour, errors, bodies: await Promise.all(images.map((image) => image.body())) };
  };
  return shop;
}

test('a script that sets src gets its picture', async () => {
  const { page, colour } = await (await startShop('<img src="/images/red.jpg" width="300">')).view(2);
  expect([await colour(), await page.$eval('img', (image) => image.naturalWidth)]).toEqual(['red', 640]);
  await page.$eval('img', (image) => image.setAttribute('src', '/images/lime.jpg'));
  await expect.poll(colour).toBe('lime');
});

test('a fragment’s relative URL is read from the page that shows it', async () => {
  const shop = await startShop('<main></main>', { prefix: '/' });
  await shop.addSource('images/lime.jpg', jpeg('lime'));
  shop.before.get('/partials/card', shop.thumbs.rewrite({ prefix: '/' }), (_req, res) =>
    res.send('<img src="images/lime.jpg" width=300>'),
  );
  const { page, colour } = await shop.view();
  await page.$eval('main', async (main) => main.setHTMLUnsafe(await (await fetch('/partials/card')).text()));
  await expect.poll(colour).toBe('lime');
});

test('a template is filled in by its script, and its <base> moves nothing', async () => {
  const { page, colour } = await (
    await startShop(`<template><base href="/elsewhere/"><img src="/images/{{name}}.jpg" width=300></template>
      <main><img src="images/red.jpg" width=300></main>`)
  ).view();
  expect([await colour(), await page.locator('img').getAttribute('src')]).toEqual([
    'red',
    expect.stringMatching(/^(\.\/)?_thumbwell/),
  ]);
  await page.$eval('main', (main) =>
    main.setHTMLUnsafe(document.querySelector('template').innerHTML.replace('{{name}}', 'lime')),
  );
  await expect.poll(colour).toBe('lime');
});

test('a lazy loader shows its picture', async () => {
  const { page, colour } = await (
    await startShop('<img src="/images/red.jpg" data-lazy-src="/images/lime.jpg" sizes="300px">')
  ).view();
  await page.$eval('img', (image) => image.setAttribute('src', image.dataset.lazySrc));
  await expect.poll(colour).toBe('lime');
});

test('a counting pixel reaches the site on every view', async () => {
  const shop = await startShop('<img src="/images/red.jpg?id=7" width=1 height=1>');
  const visits = [];
  shop.before.get('/images/red.jpg', (req, _res, next) => visits.push(req.query.id) && next());
  await shop.view();
  await shop.view();
  expect(visits).toEqual(['7', '7']);
});

test('with publicUrl, the policy in the docs lets the second view load', async () => {
  const files = express.Router();
  const cdn = await serve(express().use(files));
  const shop = await startShop('<img src="/images/red.jpg" width=300>', {}, { publicUrl: cdn });
  files.use(express.static(shop.options.store));
  let policy = helmet();
  shop.before.use((...args) => policy(...args));
  const loaded = async () => (await shop.view()).page.$eval('img', (image) => image.naturalWidth > 0 && image.src);
  expect([await loaded(), await loaded()]).toEqual([expect.stringMatching('/img/'), false]);

  policy = helmet({ contentSecurityPolicy: { directives: { imgSrc: ["'self'", 'data:', cdn] } } });
  expect(await loaded()).toMatch(cdn);
});

test('React hydrates the page without an error, and then changes the picture', async () => {
  const props = { width: 300, loading: 'lazy', src: '/images/red.jpg' };
  const contents = `import { createElement, useState } from 'react'; import { hydrateRoot } from 'react-dom/client';
    function Picture() {
      const [src, setSrc] = useState('/images/red.jpg');
      return createElement('img', { ...${JSON.stringify(props)}, src, onClick: () => setSrc('/images/lime.jpg') });
    }
    hydrateRoot(document.querySelector('main'), createElement(Picture));`;
  const [script] = buildSync({
    stdin: { contents, resolveDir: ROOT },
    bundle: true,
    minify: true,
    write: false,
  }).outputFiles;
  const { page, colour, errors } = await (
    await startShop(`<main>${renderToString(createElement('img', props))}</main>`)
  ).view();
  await page.addScriptTag({ content: script.text });
  expect(await page.locator('img').getAttribute('src')).toMatch('/_thumbwell/');
  await page.click('img');
  await expect.poll(colour).toBe('lime');
  expect(errors).toEqual([]);
});

test('a file of the very size of its box keeps that box on a 3x screen', async () => {
  const shop = await startShop(
    '<style>img { width: auto; height: auto }</style><img src="/images/a.jpg" width=400 height=400>',
  );
  await shop.addSource('a.jpg', grainy(400, 400).jpeg({ quality: 95 }).toBuffer());
  expect(await (await shop.view(3)).page.locator('img').boundingBox()).toMatchObject({ width: 400, height: 400 });
});

test('an image that is not to be scaled is left to optimize()', async () => {
  const { page } = await (await startShop('<img src="/images/red.jpg">')).view();
  expect(await page.locator('img').getAttribute('src')).toBe('/images/red.jpg');
});

test('a file that is preloaded, by a tag or a header, is fetched once', async () => {
  const image = '<img src="/images/red.jpg" width=300>';
  const shop = await startShop(`<link rel=preload as=image href="images/red.jpg">${image}`);
  expect((await shop.view()).bodies).toHaveLength(1);
  Object.assign(shop, { body: image, headers: { Link: '</images/red.jpg>; rel=preload; as=image' } });
  expect((await shop.view()).bodies).toHaveLength(1);
});

test.each([
  ['a.png', () => sample('palette.png'), 'width=400'],
  ['a.png', () => grainy(300, 200).png({ colours: 4, dither: 1 }).toBuffer(), 'width=120'],
  ['a.jpg', () => grainy().jpeg({ quality: 35, mozjpeg: true }).toBuffer(), 'width=600'],
  ['a.webp', () => grainy().webp({ quality: 5 }).toBuffer(), 'width=200'],
])('%s is never heavier than the original, on any view (%#)', async (name, draw, size) => {
  const shop = await startShop(`<img src="/images/${name}" ${size}>`);
  await shop.addSource(name, draw());
  for (const { bodies } of [await shop.view(), await shop.view()]) {
    expect(bodies).toHaveLength(1);
    expect(bodies[0].length).toBeLessThanOrEqual((await draw()).length);
  }
});

test.each([[{}], [{ avif: true }]])('with %j an APNG named .png moves', async (options) => {
  const shop = await startShop('<img src="/images/a.png" width=30>', options);
  await shop.addSource('a.png', apng([{ image: grainy(200, 200) }, { image: plain('blue', 200, 200) }]));
  for (const { bodies } of [await shop.view(), await shop.view()])
    expect(bodies[0].includes('acTL') || (await sharp(bodies[0]).metadata()).pages === 2).toBe(true);
});

test('a new query shows a replaced file at once, and queries alone make nothing', async () => {
  const shop = await startShop('<img src="/images/red.jpg?v=1" width=300>');
  const srcOf = async () => (await shop.view()).page.locator('img').getAttribute('src');
  expect([await srcOf(), await srcOf()]).toEqual([expect.stringMatching('/img/'), expect.stringMatching('/files/')]);

  await shop.addSource('red.jpg', jpeg('blue', 1200, 600));
  for (const version of [2, 2, 3]) {
    shop.body = `<img src="/images/red.jpg?v=${version}" width=300>`;
    expect(await (await shop.view()).colour()).toBe('blue');
  }
  expect(shop.renders()).toBe(2);
});
