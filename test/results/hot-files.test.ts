import { rm, truncate, writeFile } from 'node:fs/promises';
import { createServer, ServerResponse } from 'node:http';
import { Duplex } from 'node:stream';
import { describe, expect, test, vi } from 'vitest';
import { perTest } from '../support/cleanup.ts';
import { environmentOf, startServer } from '../support/command.ts';
import { holdNext, send } from '../support/network.ts';
import { grainy, jpeg } from '../support/pictures.ts';
import { startNode, startSite, uidOf } from '../support/site.ts';

const make = (site, count) => Promise.all(Array.from({ length: count }, (_, v) => site.image('cat.jpg', { w: 40, v })));
const askFor = async (site, made, times = 1) => {
  for (let count = 0; count < times; count++)
    expect((await site.get(made.headers['content-location'])).bytes.equals(made.bytes)).toBe(true);
};

test('memory holds what is popular within memoryBytes, and a sweep of other files does not displace it', async () => {
  const first = await startSite();
  const [popular, next, ...others] = await make(first, 12);
  const site = await startNode(first, { limits: { memoryBytes: popular.bytes.length * 1.5 } });
  const reads = vi.spyOn(site.parts.results.files, 'resultOf');
  await askFor(site, popular, 10);
  expect(reads).toHaveBeenCalledTimes(3);

  for (const other of others) await askFor(site, other, 4);
  await askFor(site, popular, 5);
  expect(reads).toHaveBeenCalledTimes(3 + 40);

  // One that becomes more popular takes its place.
  await askFor(site, next, 30);
  reads.mockClear();
  await askFor(site, next);
  await askFor(site, popular);
  expect(reads.mock.calls.map(([entry]) => entry.uid)).toEqual([uidOf(popular)]);
});

test('a copy that is kept just after its purge is not served', async () => {
  const site = await startSite();
  const [made] = await make(site, 1);
  await askFor(site, made, 2);
  const read = holdNext(site.parts.results.files, 'resultOf', 'after');
  const slow = askFor(site, made);
  await read.reached;
  site.parts.results.hotFiles.forget = () => {};
  await site.thumbs.purge({ all: true });
  read.open();
  await slow;
  expect((await site.get(made.headers['content-location'])).status).toBe(404);
});

describe('once the reading thread has started', () => {
  test('a file that is damaged, cut short, longer or missing is still made again', async () => {
    const site = await startSite({ limits: { memoryBytes: 0 } });
    const [made] = await make(site, 1);
    const careful = vi.spyOn(site.parts.store, 'read');
    await askFor(site, made, 200);
    await expect.poll(() => askFor(site, made, careful.mockClear() && 5).then(() => careful.mock.calls.length)).toBe(0);

    const path = site.storePath(uidOf(made));
    const harms = [
      () => writeFile(path, Buffer.from(made.bytes).fill(7, 99, 100)),
      () => truncate(path, 99),
      () => writeFile(path, 'more', { flag: 'a' }),
      () => rm(path),
    ];
    for (const harm of harms) {
      await harm();
      await askFor(site, made);
    }
    expect(site.renders()).toBe(1 + harms.length);
  });

  test('a body that a monitoring agent has kept stays as it was sent', async () => {
    const site = await startSite({ limits: { memoryBytes: 0 } });
    const [made] = await make(site, 1);
    const ends = vi.spyOn(ServerResponse.prototype, 'end');
    perTest.add(() => ends.mockRestore());
    await askFor(site, made, 400);
    expect(ends.mock.calls.filter(([bytes]) => made.bytes.equals(bytes))).toHaveLength(400);
  });

  test('a slow reader on a connection that is a plain stream gets its own picture', async () => {
    const site = await startSite({ limits: { memoryBytes: 0 } });
    const made = [];
    for (const colour of ['red', 'lime', 'blue']) {
      await site.addSource(`${colour}.jpg`, jpeg(colour));
      made.push(await site.image(`${colour}.jpg`, { w: 40 }));
    }
    await askFor(site, made[0], 300);
    const server = createServer(site.thumbs.router);
    const kept = [];
    for (let count = 0; count < 60; count++) {
      const { headers, bytes } = made[count % 3];
      await new Promise((resolve) => {
        // It reports each chunk as written, and reads it later.
        const write = (chunk, _encoding, done) => {
          if (chunk.length === bytes.length) resolve(kept.push([chunk, bytes]));
          done();
        };
        const connection = new Duplex({ read() {}, write });
        server.emit('connection', connection);
        connection.push(`GET ${headers['content-location']} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n`);
      });
    }
    expect(kept.filter(([chunk, bytes]) => chunk.equals(bytes))).toHaveLength(60);
  });

  test('under a crowd, every answer of the command is its own file', async () => {
    const site = await startSite();
    const made = [];
    for (let seed = 1; seed <= 20; seed++) {
      await site.addSource(
        `${seed}.jpg`,
        seed % 2 ? grainy(300, 200, seed).jpeg().toBuffer() : jpeg(`rgb(${seed * 12},0,0)`),
      );
      made.push(await site.image(`${seed}.jpg`, { w: 200 }));
    }
    const server = await startServer(environmentOf({ options: { ...site.options, limits: { memoryBytes: 20_000 } } }));
    const wrong = [];
    for (let round = 0; round < 40; round++) {
      const wanted = [...made, ...made.slice(0, round % 7)];
      const answers = await Promise.all(wanted.map(({ headers }) => send(server.url, headers['content-location'])));
      wrong.push(...answers.filter(({ bytes }, index) => !bytes.equals(wanted[index].bytes)));
    }
    expect(wrong).toEqual([]);
  });
});
