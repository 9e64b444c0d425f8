import express from 'express';
import { expect, test } from 'vitest';
import { send, serve } from '../support/network.ts';
import { jpeg } from '../support/pictures.ts';
import { startNginx } from '../support/servers.ts';
import { startSite } from '../support/site.ts';

const underSubApp = (app) => serve(express().use('/shop', app));
const behindNginx = (header) => async (app) =>
  startNginx(`location /shop/ { proxy_pass ${await serve(app)}/; ${header} }`);
const PREFIX_HEADER = 'proxy_set_header X-Forwarded-Prefix /shop;';

test.each([
  ['a sub-app', underSubApp, '/shop/images/', '/images/'],
  ['a sub-app, with the whole prefix', underSubApp, '/shop/images/', '/shop/images/'],
  ['a sub-app, with relative URLs', underSubApp, '../images/', '/images/'],
  ['a sub-app, with the whole basePath', underSubApp, '/shop/images/', '/images/', '/shop/_thumbwell'],
  ['nginx that says what it strips', behindNginx(PREFIX_HEADER), '/shop/images/', '/images/'],
  ['nginx that does not, with relative URLs', behindNginx(''), '../images/', '/images/'],
  ['nginx that does not, with basePath', behindNginx(''), '/shop/images/', '/shop/images/', '/shop/_thumbwell'],
  ['the same, with relative URLs', behindNginx(''), '../images/', '/images/', '/shop/_thumbwell'],
])('under %s, the URLs that we write reach us', async (name, mount, written, prefix, basePath = '/_thumbwell') => {
  const { thumbs, options, addSource } = await startSite({ basePath });
  await addSource('big.jpg', jpeg('red', 1200, 600));
  await addSource('broken.jpg', 'only the site can serve this');
  // A template's own job URL needs the outer path to be known.
  const own = name.includes('does not, with relative') ? '' : `<img src="${thumbs.jobUrl('cat.jpg', { w: 9 })}">`;
  const page = `<!doctype html><img src="${written}big.jpg" width=20><img src="${written}broken.jpg">${own}`;
  const app = express()
    .use(thumbs.rewrite({ prefix }))
    .use(mount !== underSubApp && basePath !== '/_thumbwell' ? '/_thumbwell' : '/', thumbs.router)
    .use('/images', express.static(options.source));
  const pageUrl = `${await mount(app.get('/posts/1', (_req, res) => res.send(page)))}/shop/posts/1`;

  for (const route of ['img', 'files']) {
    const urls = [...(await (await fetch(pageUrl)).text()).matchAll(/src="(.*?)"/g)].map(
      ([, src]) => new URL(src.replaceAll('&amp;', '&'), pageUrl),
    );
    const [big, broken, ...others] = await Promise.all(urls.map((url) => fetch(url)));
    expect([urls[0].pathname, big.headers.get('content-type')]).toEqual([
      expect.stringMatching(`^/shop/_thumbwell/${route}/`),
      'image/webp',
    ]);
    expect([await broken.text(), others.map(({ status }) => status)]).toEqual([
      'only the site can serve this',
      own ? [200] : [],
    ]);
    if (own && route === 'img') expect(big.headers.get('content-location')).toMatch(/^\/shop\/_thumbwell\/files\//);
  }
});

test('neither a header nor a shorter path steps round a guard on our path', async () => {
  const { thumbs } = await startSite({ basePath: '/staff/thumbs' });
  const url = await serve(
    express()
      .use('/staff', (_req, res) => res.sendStatus(401))
      .use(thumbs.router),
  );
  const answers = [
    send(url, '/staff/thumbs/readyz'),
    send(url, '/thumbs/readyz'),
    send(url, '/readyz', { headers: { 'x-forwarded-prefix': '/staff/thumbs' } }),
  ];
  expect((await Promise.all(answers)).map(({ status }) => status)).toEqual([401, 404, 404]);
});
