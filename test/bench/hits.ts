import assert from 'node:assert/strict';
import { send } from '../support/network.ts';
import { CORES, ipxPath, openArena } from './arena.ts';
import { latencies, throughput, withClients } from './load.ts';
import { compare, heading, interleave, quantile, RATIO_COLUMNS } from './measure.ts';

const HITS_PER_SECOND = 400;

export async function hits(stage) {
  const arena = await openArena(stage);
  heading('Hits', ...RATIO_COLUMNS);
  await oneFile(arena);
  await whileBusy(arena);
}

async function oneFile({ server, jobUrl, made, peers }) {
  const ipxBytes = (await send(peers.ipx.url, ipxPath('photo.jpg'))).bytes;
  assert.equal((await server.get(jobUrl)).cache, 'hit; detail=memcached');

  const rates = await interleave(
    {
      job: () => throughput(server.url, () => [jobUrl, made.bytes]),
      static: () => throughput(peers.static.url, () => ['/made.jpg', made.bytes]),
      stored: () => throughput(server.url, () => [made.headers['content-location'], made.bytes]),
      bare: () => throughput(peers.bare.url, () => ['/made.jpg', made.bytes]),
      ipx: () => throughput(peers.ipx.url, () => [ipxPath('photo.jpg'), ipxBytes], { connections: CORES * 2 }),
    },
    7,
  );
  compare(
    `a made ${Math.round(made.bytes.length / 1000)} KB thumbnail by signed job URL`,
    rates.job,
    'express.static',
    rates.static,
    '/s',
    { atLeast: 2.5 },
  );
  compare('the same by stored URL', rates.stored, 'bare node:http from memory', rates.bare, '/s');
  compare('a repeated URL', rates.job, 'ipx', rates.ipx, '/s', { atLeast: 150 });
}

async function whileBusy({ server, jobUrl, peers, freshSources, getCold }) {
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
}
