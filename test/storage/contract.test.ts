import { existsSync } from 'node:fs';
import { mkdir, open as openFile, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { openStorage } from '../../dist/src/storage/open-storage.js';
import { perTest, tempFolder } from '../support/cleanup.ts';
import { gate, startOrigin, startProxy } from '../support/network.ts';
import { colourAt, jpeg } from '../support/pictures.ts';
import { startS3, useS3At } from '../support/servers.ts';
import { ADMIN, startSite } from '../support/site.ts';

const TEXT = { contentType: 'text/plain' };

async function open(location, deadlineMs = 30_000) {
  const storage = await openStorage(location, deadlineMs);
  perTest.add(() => storage.close());
  return storage;
}

async function keysOf(storage, prefix = '', after?) {
  const keys = [];
  for await (const key of storage.list(prefix, after)) keys.push(key);
  return keys;
}

describe.each([
  ['a folder', async () => join(await tempFolder(), 'not/made/yet')],
  ['S3', async () => `${(await startS3()).bucket}/some/prefix`],
])('%s', (_, locate) => {
  let storage;
  const write = (key, text = key, options = {}) => storage.write(key, Buffer.from(text), { ...TEXT, ...options });
  beforeEach(async () => {
    storage = await open(await locate());
  });

  test('gives back what was written, under any name', async () => {
    const keys = ['a', 'deep/er/b.txt', 'a b+c%20#?&".txt', '写真/é'];
    for (const key of keys) await write(key);
    for (const key of keys) {
      expect(`${(await storage.read(key)).bytes}`).toBe(key);
      expect((await storage.stat(key)).size).toBe(Buffer.byteLength(key));
    }
    expect(await keysOf(storage)).toEqual(keys.toSorted());
  });

  test('says undefined for what is missing, and for a folder', async () => {
    await write('folder/a');
    for (const key of ['b', 'folder', 'folder/a/b']) {
      expect([await storage.read(key), await storage.stat(key), await storage.stream(key)]).toEqual([
        undefined,
        undefined,
        undefined,
      ]);
    }
  });

  test('changes the validator with the content', async () => {
    await write('a', 'one');
    const { validator } = await storage.read('a');
    expect((await storage.stat('a')).validator).toBe(validator);
    await write('a', 'two');
    expect((await storage.stat('a')).validator).not.toBe(validator);
  });

  test('does not replace a file when told that it is new', async () => {
    await write('a', 'one', { isNew: true });
    await expect(write('a', 'two', { isNew: true })).rejects.toThrow('EEXIST');
    expect([`${(await storage.read('a')).bytes}`, await keysOf(storage)]).toEqual(['one', ['a']]);
  });

  test('never shows half a write', async () => {
    const versions = ['a', 'b'].map((letter) => letter.repeat(500_000));
    await write('a', versions[0]);
    const writes = Promise.all([1, 0, 1, 0].map((index) => write('a', versions[index])));
    for (let count = 0; count < 10; count++) expect(versions.includes(`${(await storage.read('a')).bytes}`)).toBe(true);
    await writes;
  });

  test('refuses to read past a limit, and streams ranges', async () => {
    await write('a', '0123456789');
    await expect(storage.read('a', 9)).rejects.toMatchObject({ code: 'over_limit' });
    expect(`${await buffer(await storage.stream('a', { start: 2, end: 4 }))}`).toBe('234');
  });

  test('removes, whether or not the file is there', async () => {
    await Promise.all([write('a'), write('b')]);
    await Promise.all([storage.remove('a'), storage.remove('never')]);
    expect(await keysOf(storage)).toEqual(['b']);
  });

  test('lists by prefix, past one page, and from where it left off', async () => {
    const keys = Array.from({ length: 1010 }, (_, index) => `many/${index % 3}/${index}`).sort();
    for (let start = 0; start < keys.length; start += 50)
      await Promise.all(keys.slice(start, start + 50).map((key) => write(key)));
    await write('many-more');
    expect(await keysOf(storage, 'many/')).toEqual(keys);
    expect(await keysOf(storage, 'many/', keys[500])).toEqual(keys.slice(501));
    expect(await keysOf(storage, 'many/1/10')).toEqual(keys.filter((key) => key.startsWith('many/1/10')));
  });
});

describe('S3', () => {
  const answering = (status, code) => (_req, res) => res.writeHead(status).end(`<Error><Code>${code}</Code></Error>`);

  test.each([
    ['forbidden', answering(403, 'AccessDenied'), 'storage_forbidden'],
    ['failing', answering(500, 'InternalError'), 'storage_failed'],
    ['without the bucket', answering(404, 'NoSuchBucket'), 'storage_failed'],
    ['silent', () => {}, 'storage_timeout'],
    [
      'silent in mid-answer',
      (_req, res) => res.writeHead(200, { 'content-length': 9 }).write('half'),
      'storage_timeout',
    ],
  ])('%s is not taken for missing', async (_, handler, code) => {
    useS3At((await startOrigin(handler)).url);
    await expect(
      (await open('s3://pictures', code === 'storage_timeout' ? 500 : 30_000)).read('a'),
    ).rejects.toMatchObject({ code });
  });

  test('serves as source and store, behind a CDN', async () => {
    const s3 = await startS3();
    const wire = await startProxy(Number(new URL(s3.endpoint).port));
    useS3At(`http://127.0.0.1:${wire.port}`);
    const site = await startSite({
      source: `${s3.bucket}/originals`,
      store: `${s3.bucket}/thumbs`,
      publicUrl: s3.objectUrl('thumbs/'),
    });
    const { source } = (await site.get('/v1/sources', { method: 'POST', headers: ADMIN, body: await jpeg('blue') }))
      .json;
    const made = await site.image(source, { w: 40 });
    expect([made.cache, (await site.image(source, { w: 40 })).cache]).toEqual([
      'fwd=miss; stored',
      'hit; detail=memcached',
    ]);
    expect((await site.image('missing.jpg')).status).toBe(404);

    const url = await site.thumbs.url(source, { w: 40 });
    expect(url.startsWith(s3.objectUrl(`thumbs/${site.options.namespace}/`))).toBe(true);
    const object = await fetch(url);
    expect(object.headers.get('content-type')).toBe('image/jpeg');
    // The local server does not keep this header, so it is read off the wire.
    expect(Buffer.concat(wire.sent).toString()).toMatch(/^cache-control: public, max-age=31536000, immutable/im);
    expect(await colourAt(Buffer.from(await object.arrayBuffer()))).toBe('blue');

    await site.thumbs.purge({ source });
    expect((await fetch(url)).status).toBe(404);
  });
});

test('a write to a folder syncs the file before it has its name, and then the folder', async () => {
  const root = await tempFolder();
  const handle = await openFile(root);
  await handle.close();
  const events = [];
  for (const method of ['datasync', 'sync']) {
    const original = Object.getPrototypeOf(handle)[method];
    const spy = vi.spyOn(Object.getPrototypeOf(handle), method).mockImplementation(async function () {
      events.push(
        `${(await this.stat()).isFile() ? 'file' : 'folder'} ${existsSync(join(root, 'a')) ? 'after' : 'before'}`,
      );
      return original.call(this);
    });
    perTest.add(() => spy.mockRestore());
  }
  await (await open(root)).write('a', Buffer.from('x'), TEXT);
  expect(events).toEqual(['file before', 'folder after']);
});

test('a disk that hangs is a timeout', async () => {
  const root = await tempFolder();
  const handle = await openFile(root);
  await handle.close();
  const spy = vi.spyOn(Object.getPrototypeOf(handle), 'datasync').mockImplementation(gate().pass);
  perTest.add(() => spy.mockRestore());
  await expect((await open(root, 200)).write('a', Buffer.from('x'), TEXT)).rejects.toMatchObject({
    code: 'storage_timeout',
  });
});

test('a write to a folder that fails leaves nothing behind', async () => {
  const root = await tempFolder();
  await mkdir(join(root, 'taken'));
  await writeFile(join(root, 'taken/a'), 'kept');
  const storage = await open(root);
  await expect(storage.write('taken', Buffer.from('x'), TEXT)).rejects.toMatchObject({ code: 'storage_failed' });
  expect([await keysOf(storage), await readFile(join(root, 'taken/a'), 'utf8')]).toEqual([['taken/a'], 'kept']);
});
