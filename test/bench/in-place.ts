import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import sharp from 'sharp';
import { environmentOf, printed, ROOT, spawnServer, start } from '../support/command.ts';
import { send } from '../support/network.ts';
import { startNginxWith } from '../support/nginx.ts';
import { startNginx } from '../support/servers.ts';
import { throughput } from './load.ts';
import { compare, heading, interleave, median, photograph, RATIO_COLUMNS, short } from './measure.ts';

const PICTURES = 300;
const ROUNDS = 7;
/** WebP is quicker to make than AVIF, and a hit costs the same. */
const IMAGE = 'image/webp,*/*';

/** Hits of optimize() over different pictures of about 400 KB, and what it costs an answer that is no picture. */
export async function inPlace(stage) {
  const source = join(stage.folder, 'site');
  const paths = await drawPictures(source);
  const options = { ...stage.optionsFor('in_place'), source };
  const peer = async (kind) => {
    const program = [process.execPath, `${ROOT}test/bench/peer.js`];
    return (await printed(start([kind, source, JSON.stringify(options)], {}, { ...stage, program }), /http\S+/))[0];
  };
  const service = await spawnServer(environmentOf({ options }), [source, '--optimize'], stage);
  const disk = `sendfile on; keepalive_requests 1000000; root ${source};`;
  const urls = {
    optimize: await peer('optimize'),
    static: await peer('static'),
    behindNginx: await startNginxWith(service.url, `${disk} location / { THUMBWELL }`, stage),
    nginx: await startNginx(disk, '', stage.cleanup),
  };

  const results = await bodiesAt(urls.optimize, paths, 'image/webp');
  const originals = await bodiesAt(urls.static, paths, 'image/jpeg');
  const sizeOf = (bodies) => short(median(bodies.map(([, bytes]) => bytes.length)) / 1000);
  console.log(`\n${PICTURES} originals of ${sizeOf(originals)} KB, and results of ${sizeOf(results)} KB (medians).`);
  const load = (url, bodies, accept = IMAGE) => {
    let count = 0;
    return () => throughput(url, () => bodies[count++ % bodies.length], { headers: `Accept: ${accept}\r\n` });
  };

  heading('Images in place', ...RATIO_COLUMNS);
  const json = [['/api', (await send(urls.static, '/api')).bytes]];
  for (const [work, ours, peerName, theirs, atLeast] of [
    ['a hit in Express', load(urls.optimize, results), 'express.static', load(urls.static, originals), 2],
    ['a hit behind nginx', load(urls.behindNginx, results), 'nginx alone', load(urls.nginx, originals), 0.29],
    [
      'an answer that is no image',
      load(urls.optimize, json, '*/*'),
      'Express alone',
      load(urls.static, json, '*/*'),
      0.95,
    ],
  ]) {
    const rates = await interleave({ ours, theirs }, ROUNDS, 2);
    compare(work, rates.ours, peerName, rates.theirs, '/s', { atLeast });
  }
}

async function drawPictures(folder) {
  mkdirSync(folder);
  const { data, info } = await sharp(await photograph())
    .resize(2000)
    .raw()
    .toBuffer({ resolveWithObject: true });
  const paths = [];
  for (let index = 0; index < PICTURES; index++) {
    const box = { left: (index % 20) * 50, top: Math.floor(index / 20) * 50, width: 960, height: 640 };
    const picture = sharp(data, { raw: info }).extract(box).jpeg({ quality: 98, chromaSubsampling: '4:4:4' });
    writeFileSync(join(folder, `${index}.jpg`), await picture.toBuffer());
    paths.push(`/${index}.jpg`);
  }
  return paths;
}

/** Waits until each path has this type. */
async function bodiesAt(url, paths, type) {
  const bodies = [];
  for (const path of paths) {
    let answer;
    for (
      const end = Date.now() + 60_000;
      answer?.headers['content-type'] !== type;
      await sleep(answer.cache ? 0 : 20)
    ) {
      assert.ok(Date.now() < end, `${path} did not become ${type}`);
      answer = await send(url, path, { headers: { accept: IMAGE } });
    }
    bodies.push([path, answer.bytes]);
  }
  return bodies;
}
