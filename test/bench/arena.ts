import assert from 'node:assert/strict';
import { link, readFile, writeFile } from 'node:fs/promises';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import sharp from 'sharp';
import { createThumbwell } from '../../dist/src/index.js';
import { environmentOf, printed, ROOT, spawnServer, start } from '../support/command.ts';
import { withClients } from './load.ts';
import { photograph, timed } from './measure.ts';

export const CORES = availableParallelism();
export const WIDTHS = [200, 400, 600, 800];
export const ipxPath = (name) => `/w_400,q_80/${name}`;

/** Thumbwell and its peers, each in a process of its own, over one folder with a photograph in it. */
export async function openArena(stage) {
  const options = stage.optionsFor('serving');
  const photo = join(stage.folder, 'photo.jpg');
  await writeFile(photo, await photograph());
  const server = await spawnServer({ ...environmentOf({ options }), THUMBWELL_LOG_LEVEL: 'info' }, [], stage);
  const thumbs = await createThumbwell(options);
  stage.cleanup.add(() => thumbs.close());

  const jobUrl = thumbs.jobUrl('photo.jpg', { w: 400 });
  const made = await server.get(jobUrl);
  await writeFile(join(stage.folder, 'made.jpg'), made.bytes);
  const peers = {};
  for (const kind of ['static', 'bare', 'ipx', 'sharp']) {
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

  async function getCold(client, source, w = 400) {
    const { head, body } = await client.get(thumbs.jobUrl(source, { w }), true);
    assert.match(head, /fwd=miss; stored/);
    return body;
  }

  // Each of these gives photographs a second. `check` gets what was made of each.
  const overHttp = async (url, photos, get, check, atOnce = CORES * 3) => {
    const sources = await freshSources(photos);
    return withClients(url, atOnce, (clients) =>
      perSecond(sources, clients.length, (source, lane) => get(clients[lane], source), check),
    );
  };
  const contenders = {
    ours: (photos, check) => overHttp(server.url, photos, getCold, check),
    ipx: (photos, check) =>
      overHttp(peers.ipx.url, photos, async (client, source) => (await client.get(ipxPath(source), true)).body, check),
    oursAt: (w, photos, check) => overHttp(server.url, photos, (client, name) => getCold(client, name, w), check, 4),
    sharpAt(w, photos, check) {
      const get = async (client, name) => (await client.get(`/${w}/${name}`, true)).body;
      return overHttp(peers.sharp.url, photos, get, check, 4);
    },
    async oursInFourWidths(photos, atOnce, check) {
      const sources = await freshSources(photos);
      const ask = (clients) => (source, lane) =>
        Promise.all(WIDTHS.map((w, index) => getCold(clients[lane * WIDTHS.length + index], source, w)));
      return withClients(server.url, atOnce * WIDTHS.length, (clients) =>
        perSecond(sources, atOnce, ask(clients), check),
      );
    },
    async sharpInFourWidths(photos, atOnce, check) {
      const pipelines = async (source) => {
        const bytes = await readFile(join(stage.folder, source));
        return Promise.all(WIDTHS.map((w) => sharp(bytes).resize(w).jpeg({ quality: 80 }).toBuffer()));
      };
      return perSecond(await freshSources(photos), atOnce, pipelines, check);
    },
  };
  return { server, jobUrl, made, peers, freshSources, getCold, contenders };
}

/** Items a second, with `width` of them in hand at a time. `work` gives the pictures that it made. */
export async function perSecond(items, width, work, check) {
  const [queue, results] = [items.values(), []];
  const lane = async (_, index) => {
    for (const item of queue) results.push(await work(item, index));
  };
  const ms = await timed(() => Promise.all(Array.from({ length: width }, lane)));
  for (const result of results) await check(result);
  return (items.length * 1000) / ms;
}
