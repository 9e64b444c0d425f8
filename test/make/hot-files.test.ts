import { rm, truncate, writeFile } from 'node:fs/promises';
import express from 'express';
import { describe, expect, test, vi } from 'vitest';
import { RecordBatches } from '../../dist/src/make/record-batches.js';
import { environmentOf, startServer } from '../support/command.ts';
import { holdNext, send, serve } from '../support/network.ts';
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
  const reads = vi.spyOn(site.parts.files, 'resultOf');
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

test('a copy that is kept just after its purge does not last', async () => {
  const site = await startSite();
  const [made] = await make(site, 1);
  const read = holdNext(site.parts.files, 'resultOf', 'after');
  const slow = askFor(site, made);
  await read.reached;
  const entry = await site.parts.index.read(site.thumbs.signature('cat.jpg', { w: 40, v: 0 }));
  await site.thumbs.purge({ all: true });
  const late = [1, 2, 3].map(() => site.parts.hotFiles.read(entry));
  read.open();
  await Promise.all([slow, ...late]);
  expect(site.parts.hotFiles.inMemory(entry.signature, entry.uid)).toBeDefined();
  await expect.poll(async () => (await site.get(made.headers['content-location'])).status).toBe(404);
});

test('memory is not given back for reuse while it is shared or kept', async () => {
  const site = await startSite();
  const [made] = await make(site, 1);
  const { files, hotFiles, index } = site.parts;
  const entry = await index.read(site.thumbs.signature('cat.jpg', { w: 40, v: 0 }));
  const resultOf = files.resultOf.bind(files);
  files.resultOf = (wanted) => resultOf(wanted).then((result) => ({ ...result, release: () => result.bytes.fill(0) }));

  const [first, second] = await Promise.all([hotFiles.read(entry), hotFiles.read(entry)]);
  first.release?.();
  expect(second.bytes.equals(made.bytes)).toBe(true);
  (await hotFiles.read(entry)).release?.();
  expect(hotFiles.inMemory(entry.signature, entry.uid).bytes.equals(made.bytes)).toBe(true);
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

  test('a body that middleware has kept is not reused', async () => {
    const site = await startSite({ limits: { memoryBytes: 0 } });
    const [[made], kept] = [await make(site, 1), []];
    const keep = (_req, res, next) => {
      const { end } = res;
      res.end = (...args) => kept.push(args[0]) && end.apply(res, args);
      next();
    };
    const url = await serve(express().use(keep, site.thumbs.router));
    await askFor(site, made, 300);
    for (let count = 0; count < 20; count++) await send(url, made.headers['content-location']);
    expect(kept.filter((bytes) => bytes.equals(made.bytes))).toHaveLength(20);
  });

  test('the command reuses memory, and every answer is still its own file', async () => {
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

test('renders that end together are recorded in few statements, and one that is alone waits for no other', async () => {
  const site = await startSite();
  const [records, { files }] = [vi.spyOn(site.parts.entries, 'record'), site.parts];
  const write = files.write.bind(files);
  const written = [];
  files.write = (...args) =>
    write(...args).then(() => new Promise((go) => written.push(go) >= 6 && written.map((each) => each())));
  await make(site, 6);
  expect(records.mock.calls.map(([batch]) => batch.length)).toEqual([3, 2, 1]);
  expect((await site.image('cat.jpg', { w: 41 })).cache).toBe('fwd=miss; stored');
});

test('of two renders of one job that end together, only the one that came after the purge is told that it was recorded', async () => {
  const site = await startSite();
  await make(site, 1);
  const { leases, entries, writer, monitor } = site.parts;
  const { job, ...entry } = await entries.row(site.thumbs.signature('cat.jpg', { w: 40, v: 0 }));
  const [before, after] = [leases.open('cat.jpg'), leases.open('cat.jpg')];
  await before.claim([entry.signature]);
  await site.thumbs.purge({ source: 'cat.jpg' });
  await after.claim([entry.signature]);

  const records = new RecordBatches({ writer, flights: { active: 10 }, faults: monitor.faults });
  expect(await Promise.all([before, after].map((lease) => records.record({ entry, job, lease })))).toEqual([
    false,
    true,
  ]);
});
