import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { link, readFile, writeFile } from 'node:fs/promises';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import sharp from 'sharp';
import { createThumbwell } from '../../dist/src/index.js';
import { environmentOf, printed, ROOT, start, startServer } from '../support/command.ts';
import { send } from '../support/network.ts';
import { difference, sizeOf } from '../support/pictures.ts';
import { findTool } from '../support/tools.ts';
import { latencies, throughput, withClients } from './load.ts';
import {
  compare,
  heading,
  interleave,
  peakMemory,
  photograph,
  quantile,
  RATIO_COLUMNS,
  row,
  short,
  timed,
} from './measure.ts';
import { cpuDuring } from './profile.ts';

const CORES = availableParallelism();
const WIDTHS = [200, 400, 600, 800];
const HITS_PER_SECOND = 400;

async function setUp(stage) {
  const options = stage.optionsFor('serving');
  const photo = join(stage.folder, 'photo.jpg');
  await writeFile(photo, await photograph());
  const server = await startServer({ ...environmentOf({ options }), THUMBWELL_LOG_LEVEL: 'info' }, [], stage);
  const thumbs = await createThumbwell(options);
  stage.cleanup.add(() => thumbs.close());

  const jobUrl = thumbs.jobUrl('photo.jpg', { w: 400 });
  const made = await server.get(jobUrl);
  await writeFile(join(stage.folder, 'made.jpg'), made.bytes);
  const peers = {};
  for (const kind of ['static', 'bare', 'ipx']) {
    const run = start([kind, stage.folder], {}, { ...stage, program: [process.execPath, `${ROOT}test/bench/peer.js`] });
    peers[kind] = { url: (await printed(run, /http\S+/))[0], pid: run.child.pid };
  }

  // Every cold job has a source of its own name, so that nothing is shared between them.
  let count = 0;
  const freshSources = (length) =>
    Promise.all(
      Array.from({ length }, () => `cold-${count++}.jpg`).map((name) =>
        link(photo, join(stage.folder, name)).then(() => name),
      ),
    );
  return { server, thumbs, jobUrl, made, peers, freshSources };
}

/** Items a second, with `width` of them in hand at a time. `work` gives the pictures that it made. */
async function perSecond(items, width, work, check) {
  const [queue, results] = [items.values(), []];
  const lane = async (_, index) => {
    for (const item of queue) results.push(await work(item, index));
  };
  const ms = await timed(() => Promise.all(Array.from({ length: width }, lane)));
  for (const result of results) await check(result);
  return (items.length * 1000) / ms;
}

export async function serving(stage) {
  const { server, thumbs, jobUrl, made, peers, freshSources } = await setUp(stage);
  const ipxPath = (name) => `/w_400,q_80/${name}`;
  const ipxBytes = (await send(peers.ipx.url, ipxPath('photo.jpg'))).bytes;
  assert.equal((await server.get(jobUrl)).cache, 'hit; detail=memcached');

  const hits = await interleave(
    {
      job: () => throughput(server.url, jobUrl, made.bytes),
      static: () => throughput(peers.static.url, '/made.jpg', made.bytes),
      stored: () => throughput(server.url, made.headers['content-location'], made.bytes),
      bare: () => throughput(peers.bare.url, '/made.jpg', made.bytes),
      ipx: () => throughput(peers.ipx.url, ipxPath('photo.jpg'), ipxBytes, 1500, CORES * 2),
    },
    7,
  );
  heading('Serving', ...RATIO_COLUMNS);
  compare(
    `a made ${Math.round(made.bytes.length / 1000)} KB thumbnail by signed job URL`,
    hits.job,
    'express.static',
    hits.static,
    '/s',
    { atLeast: 2.5 },
  );
  compare('the same by stored URL', hits.stored, 'bare node:http from memory', hits.bare, '/s', { atLeast: 0.6 });
  compare('a repeated URL', hits.job, 'ipx', hits.ipx, '/s', { atLeast: 150 });

  const isRight = async (bytes) => assert.ok((await difference(bytes, made.bytes)) < 8);
  const getCold = async (client, source, w) => {
    const { head, body } = await client.get(thumbs.jobUrl(source, { w }), true);
    assert.match(head, /fwd=miss; stored/);
    return body;
  };
  const overHttp =
    (url, count, get, check = isRight) =>
    async () => {
      const sources = await freshSources(count);
      return withClients(url, CORES * 3, (clients) =>
        perSecond(sources, clients.length, (source, lane) => get(clients[lane], source), check),
      );
    };
  const magick = findTool('convert');
  const convert = async (source) =>
    (
      await promisify(execFile)(
        magick.path,
        [join(stage.folder, source), '-resize', '400x', '-quality', '80', 'jpeg:-'],
        { env: magick.env, encoding: 'buffer' },
      )
    ).stdout;
  const cold = await interleave(
    {
      ours: overHttp(server.url, CORES * 60, (client, source) => getCold(client, source, 400)),
      ipx: overHttp(
        peers.ipx.url,
        CORES * 60,
        async (client, source) => (await client.get(ipxPath(source), true)).body,
      ),
      convert: async () => perSecond(await freshSources(CORES * 2), CORES, convert, isRight),
    },
    7,
    3,
  );
  compare('a cold 8 MP JPEG to 400 px, stored and recorded', cold.ours, 'ipx at the same quality', cold.ipx, '/s', {
    atLeast: 1,
  });
  compare('the same', cold.ours, 'ImageMagick convert', cold.convert, '/s', { atLeast: 10 });
  const memory = [peakMemory(server.child.pid), peakMemory(peers.ipx.pid)];

  const areWidths = async (pictures) =>
    assert.deepEqual(
      await Promise.all(pictures.map(sizeOf)),
      WIDTHS.map((w) => `${w}x${w * 0.75}`),
    );
  const together =
    (photos, atOnce, check = areWidths) =>
    async () => {
      const sources = await freshSources(photos);
      const ask = (clients) => (source, lane) =>
        Promise.all(WIDTHS.map((w, index) => getCold(clients[lane * WIDTHS.length + index], source, w)));
      return withClients(server.url, atOnce * WIDTHS.length, (clients) =>
        perSecond(sources, atOnce, ask(clients), check),
      );
    };
  const separately = (photos, atOnce) => async () => {
    const pipelines = async (source) => {
      const bytes = await readFile(join(stage.folder, source));
      return Promise.all(WIDTHS.map((w) => sharp(bytes).resize(w).jpeg({ quality: 80 }).toBuffer()));
    };
    return perSecond(await freshSources(photos), atOnce, pipelines, areWidths);
  };
  const many = [CORES * 25, CORES * 2];
  const widths = await interleave(
    { ours: together(...many), sharp: separately(...many), oursAlone: together(8, 1), sharpAlone: separately(8, 1) },
    7,
  );
  compare(
    'four widths of a photo asked together, all cores busy',
    widths.ours,
    'four sharp pipelines',
    widths.sharp,
    '/s',
    { atLeast: 1.7 },
  );
  compare('the same, one photo at a time', widths.oursAlone, 'four sharp pipelines', widths.sharpAlone, '/s');

  const p99 = async (url) => quantile(await latencies(url, jobUrl, HITS_PER_SECOND, HITS_PER_SECOND * 3), 0.99);
  const whileRendering = (url) => async () => {
    const sources = (await freshSources(CORES * 250)).values();
    let isMeasuring = true;
    const renders = withClients(server.url, CORES * 4, (clients) =>
      Promise.all(
        clients.map(async (client) => {
          while (isMeasuring) await getCold(client, sources.next().value, 400);
        }),
      ),
    );
    const result = await p99(url);
    isMeasuring = false;
    await renders;
    return result;
  };
  const tail = await interleave(
    { busy: whileRendering(server.url), idle: () => p99(server.url), bare: whileRendering(peers.bare.url) },
    9,
  );
  compare(
    `p99 of ${HITS_PER_SECOND} hits a second while renders fill the pool`,
    tail.busy,
    'p99 when idle',
    tail.idle,
    'ms',
    { atMost: 5 },
  );
  compare('the same', tail.busy, 'bare node:http on the same busy cores', tail.bare, 'ms');

  // The same answers have been checked above. Checking them here would count as their cost.
  const unchecked = () => {};
  const count = CORES * 60;
  const bare = (render) => async () => perSecond(Array(count).fill(await photograph()), CORES, render, unchecked);
  const sharedDecode = async (bytes) => {
    const { data, info } = await sharp(bytes).resize(WIDTHS.at(-1)).raw().toBuffer({ resolveWithObject: true });
    for (const w of WIDTHS)
      await sharp(data, { raw: { ...info, premultiplied: false } })
        .resize(w)
        .jpeg()
        .toBuffer();
  };
  const profiles = [
    ['one size, bare sharp', process.pid, bare((bytes) => sharp(bytes).resize(400).jpeg().toBuffer())],
    [
      'one size, ipx',
      peers.ipx.pid,
      overHttp(peers.ipx.url, count, (client, source) => client.get(ipxPath(source)), unchecked),
    ],
    [
      'one size, Thumbwell',
      server.child.pid,
      overHttp(server.url, count, (client, source) => getCold(client, source, 400), unchecked),
    ],
    [
      'four sizes, bare sharp, separately',
      process.pid,
      bare((bytes) => Promise.all(WIDTHS.map((w) => sharp(bytes).resize(w).jpeg().toBuffer()))),
    ],
    ['four sizes, bare sharp, one decode', process.pid, bare(sharedDecode)],
    ['four sizes, Thumbwell', server.child.pid, together(count, CORES * 2, unchecked)],
  ];
  heading(
    'Core time for one cold photo, in ms',
    'work',
    'sharp, files and GC',
    'event loop',
    'Postgres and Memcached',
    'idle',
    'in all',
  );
  for (const [name, pid, work] of profiles) {
    const { threads, loop, servers, idle, all } = await cpuDuring(pid, work);
    row(name, ...[threads, loop, servers, idle, all].map((ms) => (ms / count).toFixed(1)));
  }

  heading('Peak memory, after the hits and the cold renders', 'Thumbwell', 'ipx');
  row(...memory.map((megabytes) => `${short(megabytes)} MB`));
}
