import express from 'express';
import { beforeAll, expect, test } from 'vitest';
import { perFile } from '../support/cleanup.ts';
import { serve } from '../support/network.ts';
import { animation, jpeg, plain, quadrants, sizeOf, texture } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';
import { magick, reusedPages, startChromium } from '../support/tools.ts';

const IMAGES = `
  <img id="natural" src="/images/photo.jpg">
  <img id="width" src="/images/photo.jpg" width="300">
  <img id="height" src="/images/photo.jpg" height="77">
  <img id="both" src="/images/photo.jpg" width="150" height="150">
  <img id="css" src="/images/photo.jpg" class="half">
  <img id="fluid" src="/images/photo.jpg" width="2000" height="1000" style="max-width: 100%; height: auto">
  <img id="sizes" src="/images/photo.jpg" sizes="50vw" class="half">
  <img id="turned" src="images/turned.jpg" width="100">
  <img id="small" src="/images/small%20one.png" width="333">
  <img id="animated" src="/images/spin.gif">
  <img id="drawing" src="/images/logo.svg">`;
const pageOf = (body) => `<!doctype html><style>.half { width: 50% } img { display: block }</style>${body}`;

let blankPage;
beforeAll(async () => {
  blankPage = reusedPages(await startChromium(perFile));
});

async function startShop(body, options = {}) {
  const site = await startSite({ basePath: '/_thumbwell' });
  await site.addSource('photo.jpg', texture(1201, 803).jpeg().toBuffer());
  await site.addSource('turned.jpg', quadrants().withMetadata({ orientation: 6 }).jpeg().toBuffer());
  await site.addSource('small one.png', plain('blue', 50, 31).png().toBuffer());
  await site.addSource('spin.gif', animation([plain('red', 40, 30), plain('blue', 40, 30)], 'gif'));
  await site.addSource('logo.svg', '<svg xmlns="http://www.w3.org/2000/svg" width="70" height="20"/>');
  await site.addSource('icon.ico', magick(['-size', '32x32', 'xc:red', 'ico:-']));
  await site.addSource('wide.jpg', jpeg('red', 17_000, 20));

  const answer = (_req, res) =>
    res.set('Content-Security-Policy', "img-src 'self'; script-src 'none'").send(pageOf(body));
  const app = express().use(site.thumbs.router).use('/images', express.static(site.options.source));
  app.get('/plain', answer).get('/', site.thumbs.rewrite({ prefix: '/images/', ...options }), answer);
  return { ...site, url: await serve(app) };
}

/** Each view has an empty cache. */
async function view(url, deviceScaleFactor = 1) {
  const page = await blankPage({ viewport: { width: 1000, height: 800 }, deviceScaleFactor });
  const requests = [];
  page.on('request', (request) => request.resourceType() === 'image' && requests.push(new URL(request.url()).pathname));
  await page.goto(url);
  const images = await page.$$eval('img', (all) =>
    all.map((image) => ({
      id: image.id,
      isLoaded: image.naturalWidth > 0,
      url: image.currentSrc,
      ...image.getBoundingClientRect().toJSON(),
    })),
  );
  return { requests, images: Object.fromEntries(images.map((image) => [image.id, image])) };
}

function expectSameBoxes(actual, expected) {
  for (const [id, { width, height }] of Object.entries(expected.images)) {
    const image = actual.images[id];
    expect([id, image.isLoaded, Math.abs(image.width - width) <= 1, Math.abs(image.height - height) <= 1]).toEqual([
      id,
      true,
      true,
      true,
    ]);
  }
}

test.each([[{}], [{ avif: true }]])(
  'with %j every image loads in the same box, and the second view asks for stored URLs only',
  async (options) => {
    const { url } = await startShop(IMAGES, options);
    const without = await view(`${url}/plain`);
    const [first, second] = [await view(url), await view(url)];
    expectSameBoxes(first, without);
    expectSameBoxes(second, without);
    // These are so small that a thumbnail would be heavier.
    const isTiny = (path) => /spin|small/.test(path);
    const others = ({ requests }, ours) => requests.filter((path) => !path.startsWith(ours) && !isTiny(path));
    expect([others(first, '/_thumbwell/img/'), others(second, '/_thumbwell/files/')]).toEqual([
      ['/images/logo.svg'],
      ['/images/logo.svg'],
    ]);
    expect(second.images.width.url).toMatch(options.avif ? /\.avif$/ : /\.webp$/);
  },
);

test('with srcset, a 2x screen gets the 2x file', async () => {
  const { url } = await startShop(IMAGES, { srcset: true });
  const [without, dense, plainScreen] = [await view(`${url}/plain`, 2), await view(url, 2), await view(url, 1)];
  expectSameBoxes(dense, without);
  const sizeAt = async (image) => sizeOf(Buffer.from(await (await fetch(image.url)).arrayBuffer()));
  expect([await sizeAt(plainScreen.images.width), await sizeAt(dense.images.width)]).toEqual(['320x214', '640x428']);
  expect([await sizeAt(plainScreen.images.sizes), await sizeAt(dense.images.sizes)]).toEqual(['640x428', '1024x685']);
});

test('an image that cannot be processed still shows', async () => {
  const { url } = await startShop(
    '<img id="icon" src="/images/icon.ico" width="16"><img id="wide" src="/images/wide.jpg">',
  );
  expectSameBoxes(await view(url), await view(`${url}/plain`));
});
