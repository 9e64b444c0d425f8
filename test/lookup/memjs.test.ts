import { expect, test, vi } from 'vitest';
import { Connection } from '../../dist/src/lookup/memcached/connection.js';
import { perTest } from '../support/cleanup.ts';
import { startProxy } from '../support/network.ts';
import { startMemcached, startMemcachedWithPassword } from '../support/servers.ts';
import { startSite } from '../support/site.ts';

// One test for each fault of memjs that connection.ts mends.

function connectTo(port, deadlineMs = 30_000, credentials = {}) {
  const connection = new Connection({ host: '127.0.0.1', port, ...credentials }, deadlineMs);
  perTest.add(() => connection.error('done'));
  return connection;
}
const values = (responses) => responses.map(({ value }) => value);
const get = (key) => ({ op: 'get', key });
const set = (key, value, seconds) => ({ op: 'set', key, value, seconds });

test('requests are numbered only within their batch, so no counter can overflow', async () => {
  const wire = await startProxy((await startMemcached()).port);
  const connection = connectTo(wire.port);
  await connection.send([set('a', '1', 60), set('b', '2', 60)]);
  const answers = await Promise.all(['a', 'b', 'c', 'a'].map((key) => connection.send([get(key)])));
  expect(answers.map(values)).toEqual([['1'], ['2'], [], ['1']]);

  const sent = Buffer.concat(wire.sent);
  const numbers = [];
  for (let at = 0; at < sent.length; at += 24 + sent.readUInt32BE(at + 8)) numbers.push(sent.readUInt32BE(at + 12));
  expect(numbers).toEqual([0, 1, 2, 0, 1, 0, 1, 0, 1, 0, 1]);
});

test('calls to a frozen server fail, although traffic keeps flowing', async () => {
  const server = await startMemcached();
  const connection = connectTo(server.port, 300);
  server.freeze();
  const traffic = setInterval(() => connection.send([get('a')]).catch(() => {}), 10);
  perTest.add(() => clearInterval(traffic));
  await expect(connection.send([get('a')])).rejects.toThrow('no answer within');
});

test('a clean close fails the calls in flight', async () => {
  const wire = await startProxy((await startMemcached()).port);
  wire.onAnswer = (_chunk, client) => client.end();
  await expect(connectTo(wire.port, 600_000).send([get('a')])).rejects.toThrow('closed');
});

test('half an answer never becomes part of the next', async () => {
  const wire = await startProxy((await startMemcached()).port);
  const site = await startSite({ memcachedServers: `127.0.0.1:${wire.port}` });
  await site.thumbs.index.write('a', { uid: 'a.pdf' });
  await site.thumbs.index.write('b', { uid: 'b.pdf' });

  const { onAnswer } = wire;
  wire.onAnswer = (chunk, client) => {
    wire.onAnswer = onAnswer;
    client.write(chunk.subarray(0, chunk.length - 30), () => client.resetAndDestroy());
  };
  const { index } = site.engine.lookup;
  expect(await index.read('a')).toMatchObject({ tier: 'postgres', entry: { uid: 'a.pdf' } });
  await expect.poll(() => index.read('b')).toMatchObject({ tier: 'memcached', entry: { uid: 'b.pdf' } });
});

test('an answer that comes a byte at a time is put together', async () => {
  const wire = await startProxy((await startMemcached()).port);
  const connection = connectTo(wire.port);
  await connection.send([set('a', 'één', 60), set('b', '2', 60)]);
  wire.onAnswer = (chunk) => {
    for (const byte of chunk) connection.responseHandler(Buffer.of(byte));
  };
  expect(values(await connection.send([get('a'), get('none'), get('b')]))).toEqual(['één', '2']);
});

test('a dead server fails the call with no retry, and nothing is logged to the console', async () => {
  const server = await startMemcached();
  await server.kill();
  const log = vi.spyOn(console, 'log');
  await expect(connectTo(server.port).send([get('a')])).rejects.toThrow('ECONNREFUSED');
  expect(log).not.toHaveBeenCalled();
});

test('SASL works, and a wrong password is an Error', async () => {
  const server = await startMemcachedWithPassword('thumbs', 'p@ss:word');
  const site = await startSite({ memcachedServers: `thumbs:p@ss:word@${server.address}` });
  await site.image('cat.jpg', { w: 40 });
  expect((await site.image('cat.jpg', { w: 40 })).cache).toBe('hit; detail=memcached');

  await expect(connectTo(server.port).send([get('a')])).rejects.toThrow(/Auth|closed/);
  const refused = connectTo(server.port, 30_000, { username: 'thumbs', password: 'wrong' }).send([]);
  await expect(refused).rejects.toEqual(new Error('Memcached server authentication failed!'));
});

test('credentials are not taken from the environment', async () => {
  vi.stubEnv('MEMCACHE_USERNAME', 'someone').stubEnv('MEMCACHE_PASSWORD', 'else');
  perTest.add(() => vi.unstubAllEnvs());
  expect(await connectTo((await startMemcached()).port).send([])).toEqual([]);
});

test('a lifetime over 30 days is not read as a date', async () => {
  const connection = connectTo((await startMemcached()).port);
  expect(values(await connection.send([set('a', '1', 31 * 86_400), get('a')]))).toEqual(['1']);
});

test('a key over 250 bytes is never sent, and the longest of ours is shorter', async () => {
  const connection = connectTo((await startMemcached()).port);
  await expect(connection.send([get('k'.repeat(251))])).rejects.toThrow(RangeError);
  expect(await connection.send([get('a')])).toEqual([]);
  const site = await startSite({ namespace: `n${Date.now()}`.padEnd(40, 'n') });
  await site.thumbs.index.write('s'.repeat(200), { uid: 'a.pdf' });
  expect((await site.engine.lookup.index.read('s'.repeat(200))).tier).toBe('memcached');
});
