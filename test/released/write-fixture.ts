// npx tsx test/released/write-fixture.ts COMMIT
// Has that commit's own code store a little of everything, and keeps it in a folder named after the commit.
import { hash } from 'node:crypto';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import dragonflyUrls from '../schemes/dragonfly/urls.json' with { type: 'json' };
import { Cleanup, tempFolder } from '../support/cleanup.ts';
import { ROOT } from '../support/command.ts';
import { BROWSER, send, serve } from '../support/network.ts';
import { animation, grainy, jpeg, plain, quadrants, texture } from '../support/pictures.ts';
import { startDebianPostgres, startMemcached } from '../support/servers.ts';
import { magick } from '../support/tools.ts';
import { buildRelease, mountsFor, OWN_SETTINGS, SETTINGS } from './release.ts';

const [commit] = process.argv.slice(2);
const folder = join(ROOT, 'test/released', commit);
/** Stands for the machine and the folder, in the row that says where the store is. */
const ELSEWHERE = '"host":"example","location":"/srv/site/store"}';
const cleanup = new Cleanup();
await writeFixture().finally(() => cleanup.run());

async function put(path, bytes) {
  await mkdir(join(folder, path, '..'), { recursive: true });
  await writeFile(join(folder, path), await bytes);
}

/** Just large enough to get a master. */
function slow() {
  return texture(12, 9).resize(1200, 900);
}

/** Asks until `optimize()` has stopped answering with a brief original, which has no `ETag`. */
async function inPlace(site, url, accept) {
  const { bytes, headers } = await send(site, url, { headers: { accept } });
  if (!headers.etag) return sleep(50).then(() => inPlace(site, url, accept));
  return { url, accept, status: 200, sha256: hash('sha256', bytes) };
}

async function writeWithOwnSettings(thumbs) {
  cleanup.add(() => thumbs.close());
  const app = express()
    .use(thumbs.router)
    .use(thumbs.optimize({ prefix: '/images/', maxAge: '1d' }))
    .use('/images', express.static(join(folder, 'sources')));
  const site = await serve(app, cleanup);
  const urls = ['jpeg', 'webp', 'avif'].map((f) => thumbs.jobUrl('photo.jpg', { w: 30, f }));
  const answers = [];
  for (const url of [...urls, '/images/photo.jpg', '/images/large.jpg'])
    answers.push(await inPlace(site, url, BROWSER.headers.accept));
  await thumbs.close();
  await put('own-settings.json', `${JSON.stringify(answers, null, 2)}\n`);
}

async function writeFixture() {
  const media = dragonflyUrls.find(({ steps }) => steps[0][0] === 'f' && steps[1]?.[1] === 'thumb');
  await put('sources/cat.jpg', quadrants(80, 40).jpeg().toBuffer());
  await put('sources/a b/(1) & 2.png', quadrants(80, 40).png().toBuffer());
  await put('sources/blink.gif', animation([plain('red', 20, 20), plain('blue', 20, 20)], 'gif'));
  await put('sources/changed.jpg', jpeg('red', 20, 20));
  await put(`sources/${media.steps[0][1]}`, jpeg('lime', 20, 20));
  await put('sources/photo.jpg', grainy(96, 64).jpeg({ quality: 95 }).toBuffer());
  await put('sources/tiny.webp', grainy(96, 64).webp({ quality: 5 }).toBuffer());
  await put('sources/slow.heic', magick(['png:-', '-quality', '20', 'heic:-'], await slow().png().toBuffer()));
  await put('sources/large.jpg', plain('red', 4000, 3000).jpeg().toBuffer());
  await put('mounted/web/photo.jpg', grainy(96, 64, 2).jpeg({ quality: 95 }).toBuffer());
  await put('mounted/bucket/photo.jpg', grainy(96, 64, 3).jpeg({ quality: 95 }).toBuffer());
  await put('store/invoices/42.txt', "Another program's file.\n");

  const postgres = await startDebianPostgres(cleanup);
  const { createThumbwell } = await import(join(await buildRelease(commit, cleanup), 'index.js'));
  const settings = {
    ...SETTINGS,
    source: join(folder, 'sources'),
    mounts: await mountsFor(folder, cleanup),
    store: join(folder, 'store'),
    dataDir: await tempFolder(cleanup),
    databaseUrl: postgres.url,
    memcachedServers: (await startMemcached(cleanup)).address,
    revalidate: 0,
  };
  const thumbs = await createThumbwell(settings);
  cleanup.add(() => thumbs.close());
  const page = (_req, res) => res.send('<img src="/images/cat.jpg" width="64">');
  const site = await serve(
    express()
      .use(thumbs.router)
      .use(thumbs.optimize({ prefix: '/images/', maxAge: '1d' }))
      .use('/images', express.static(join(folder, 'sources')), express.static(join(folder, 'mounted')))
      .get('/', thumbs.rewrite({ prefix: '/images/' }), page),
    cleanup,
  );

  const superseded = (await send(site, thumbs.jobUrl('changed.jpg'))).headers['content-location'];
  await put('sources/changed.jpg', jpeg('blue', 20, 20));
  while ((await send(site, thumbs.jobUrl('changed.jpg'))).headers['content-location'] === superseded) await sleep(50);
  const purged = (await send(site, thumbs.jobUrl('cat.jpg', { w: 7 }))).headers['content-location'];
  await thumbs.purge({ signature: thumbs.signature('cat.jpg', { w: 7 }) });
  await thumbs.index.write('invoice:42', { uid: 'invoices/42.txt' });

  const urls = [
    thumbs.jobUrl('cat.jpg'),
    thumbs.jobUrl('cat.jpg', { w: 20, f: 'auto' }),
    thumbs.jobUrl('cat.jpg', { w: 20, h: 20, fit: 'contain', gravity: 'north', background: 'red', q: 50, f: 'avif' }),
    thumbs.jobUrl('cat.jpg', { crop: '0,0,40,20', flip: true, rotate: 90, blur: 1, grayscale: true, dpr: 2, v: 'a' }),
    thumbs.jobUrl('cat.jpg', { preset: 'inverted' }),
    thumbs.jobUrl('a b/(1) & 2.png', { h: 10 }),
    thumbs.jobUrl('blink.gif', { f: 'webp' }),
    thumbs.jobUrl('blink.gif', { frame: 1 }),
    thumbs.jobUrl('changed.jpg'),
    thumbs.jobUrl('slow.heic', { w: 40 }),
    '/img/cat.jpg?preset=card',
    (await send(site, '/')).text.match(/src="(.*?)"/)[1].replaceAll('&amp;', '&'),
    media.url,
    superseded,
    purged,
    '/files/invoices/42.txt',
  ];
  const answers = [];
  for (const url of urls) {
    const { status, bytes, headers } = await send(site, url, { headers: { accept: 'image/webp' } });
    const sha256 = status === 200 ? hash('sha256', bytes) : undefined;
    answers.push({ url, status, sha256 });
    if (headers['content-location']) urls.push(headers['content-location']);
  }
  for (const name of ['photo.jpg', 'tiny.webp', 'a%20b/(1)%20&%202.png', 'web/photo.jpg', 'bucket/photo.jpg']) {
    for (const accept of [BROWSER.headers.accept, 'image/webp,*/*'])
      answers.push(await inPlace(site, `/images/${name}`, accept));
  }
  const describe = () => thumbs.image('photo.jpg', { w: 40 });
  while (!(await describe()).placeholder) await sleep(50);
  await put('image.json', `${JSON.stringify(await describe(), null, 2)}\n`);
  await thumbs.close(); // which waits for the master
  await put('urls.json', `${JSON.stringify(answers, null, 2)}\n`);
  await writeWithOwnSettings(await createThumbwell({ ...settings, ...OWN_SETTINGS }));
  const dump = postgres.dump('--inserts', '--no-owner', '--no-privileges');
  // Without psql's own commands, so that any client can run it.
  await put('dump.sql', dump.replace(/^(\\.*|--.*|)\n/gm, '').replace(/"host":.*?}/, ELSEWHERE));
}
