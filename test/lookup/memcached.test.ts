import { describe, expect, inject, test } from 'vitest';
import { openTransport } from '../../dist/src/lookup/memcached/open-transport.js';
import { parseMemcachedAddress } from '../../dist/src/support/memcached-address.js';
import { perTest, tempFolder } from '../support/cleanup.ts';
import { report } from '../support/command.ts';
import { holdNext, startProxy } from '../support/network.ts';
import {
  createCertificate,
  startMemcached,
  startMemcachedOnSocket,
  startMemcachedWithPassword,
  startNutcracker,
} from '../support/servers.ts';
import { startNode, startSite } from '../support/site.ts';

const withTls = ({ key, certificate } = inject('tls')) => ['-Z', '-o', `ssl_chain_cert=${certificate},ssl_key=${key}`];
const put = (key, value, more = {}) => ({ key, value, seconds: 60, ...more });
const valuesOf = async (transport, ...keys) => (await transport.get(keys)).map((item) => item?.value);

function open(address, deadlineMs = 30_000) {
  const transport = openTransport(parseMemcachedAddress(address), deadlineMs);
  perTest.add(() => transport.close(new Error('done')));
  return transport;
}

/** Each gives the address to list, and the memcached processes behind it. */
const direct = (scheme, start) => async () => {
  const server = await start();
  return { address: scheme + server.address, servers: [server] };
};
const memcached = (args) => () => startMemcached(perTest, { args: typeof args === 'function' ? args() : args });
const SET_UPS = {
  binary: direct('', memcached(['-B', 'binary'])),
  'binary without CAS': direct('', memcached(['-C'])),
  'binary with a password, over TLS': direct('tls://user:p@ss:word@', () =>
    startMemcachedWithPassword('user', 'p@ss:word', withTls()),
  ),
  text: direct('text://', memcached(['-B', 'ascii'])),
  'text without CAS': direct('text://', memcached(['-C'])),
  'text over TLS': direct(
    'text+tls://',
    memcached(() => ['-B', 'ascii', ...withTls()]),
  ),
  'a Unix socket': direct('', startMemcachedOnSocket),
  'nutcracker in front of two servers': async () => {
    const servers = [await startMemcached(), await startMemcached()];
    return { address: `text://${(await startNutcracker(servers)).address}`, servers };
  },
};

describe.each(Object.entries(SET_UPS))('%s', (name, setUp) => {
  test('reads and writes in batches, with conditions', async () => {
    const transport = open((await setUp()).address);
    const awkward = 'één\r\nEND\r\nVALUE a 0 1';
    await transport.write([put('a', awkward), put('empty', ''), put('far', '1', { seconds: 31 * 86_400 })]);
    expect(await valuesOf(transport, 'a', 'none', 'empty', 'far')).toEqual([awkward, undefined, '', '1']);
    await expect(transport.get(['k'.repeat(251)])).rejects.toThrow(RangeError);

    await transport.write([put('a', 'second', { onlyIf: 'empty' }), put('new', 'first', { onlyIf: 'empty' })]);
    expect(await valuesOf(transport, 'a', 'new')).toEqual([awkward, 'first']);
    const [read] = await transport.get(['a']);
    expect(read.cas === undefined).toBe(name.includes('without CAS'));
    if (read.cas) {
      await transport.write([put('a', 'wins', { onlyIf: read }), put('a', 'loses', { onlyIf: read })]);
      expect(await valuesOf(transport, 'a')).toEqual(['wins']);
    }

    // Many lengths, since over TLS it matters where the last record ends.
    for (const length of [3000, 117, 134, 151, 168, 185, 202, 219, 236, 253]) {
      const keys = Array.from({ length }, (_, index) => `${index}`.padEnd(250, 'k'));
      await transport.write(keys.map((key) => put(key, key)));
      expect(await valuesOf(transport, ...keys)).toEqual(keys);
    }
  });

  test('serves hits, forgets what is purged, and is taken back after a restart', async () => {
    const { address, servers } = await setUp();
    const site = await startSite({ memcachedServers: address });
    const other = await startNode(site);
    const ask = async (node = site) => (await node.image('cat.jpg', { w: 40 })).cache;
    expect([await ask(), await ask(other)]).toEqual(['fwd=miss; stored', 'hit; detail=memcached']);
    expect((await site.api('GET', '/v1/stats')).json.memcached[0].figures).not.toBeNull();
    expect(await report(site, 'verify')).toMatchObject({ entries: 1, remaining: 0 });

    await other.thumbs.purge({ source: 'cat.jpg' });
    expect(await site.thumbs.url('cat.jpg', { w: 40 })).toMatch('/img/');
    expect(await ask()).toBe('fwd=miss; stored');
    await expect.poll(ask).toBe('hit; detail=memcached');
    expect([await site.health(), site.complaints()]).toMatchObject([{ status: 'ready' }, []]);

    for (const server of servers) await server.kill();
    expect(await ask()).toBe('hit; detail=postgres');
    await expect.poll(site.health).toMatchObject({ status: 'degraded' });
    for (const server of servers) await server.start();
    await expect.poll(ask).toBe('hit; detail=memcached');
    expect(site.logs.filter(({ message }) => message.includes('another protocol'))).toEqual([]);
  });

  test('a slow reader does not bring a purged entry back, even if its node hears nothing more', async () => {
    const site = await startSite({ memcachedServers: (await setUp()).address });
    const other = await startNode(site);
    const { index, entries, invalidations } = site.parts.lookup;
    // An item to overwrite, which only CAS can guard.
    await index.readMany(['a'], 'offer');
    await site.sql(`insert into ~.entries (signature, uid) values ('a', 'a.pdf')`);
    invalidations.poll = () => {};

    const hasRow = holdNext(entries, 'read', 'after');
    const slow = index.read('a');
    await hasRow.reached;
    await other.thumbs.purge({ signature: 'a' });
    await other.thumbs.close();
    hasRow.open();
    await slow;
    if (name.includes('without CAS')) await expect.poll(() => index.read('a'), { interval: 200 }).toBeUndefined();
    else expect(await index.read('a')).toBeUndefined();
  });
});

test('behind nutcracker, a server that missed a purge is not believed when it returns', async () => {
  const wire = await startProxy((await startMemcached()).port);
  const site = await startSite({ memcachedServers: `text://${(await startNutcracker([wire])).address}` });
  for (const signature of ['purged', 'other']) await site.thumbs.index.write(signature, { uid: 'a.pdf' });
  wire.cut();
  await site.thumbs.purge({ signature: 'purged' });
  wire.isCut = false;

  const staleHits = [];
  const look = async () => {
    const entries = await site.lookUp(['purged', 'other']);
    if (entries.purged) staleHits.push(entries.purged);
    return entries.other.tier;
  };
  await expect.poll(look, { interval: 1 }).toBe('memcached');
  expect(staleHits).toEqual([]);
});

describe.each(['', 'text://'])('a connection that goes wrong (%shost:port)', (scheme) => {
  async function wired(deadlineMs?) {
    const server = await startMemcached();
    const wire = await startProxy(server.port);
    return { server, wire, transport: open(`${scheme}127.0.0.1:${wire.port}`, deadlineMs) };
  }

  test('calls to a frozen server fail, although traffic keeps flowing', async () => {
    const { server, transport } = await wired(300);
    server.freeze();
    const traffic = setInterval(() => transport.get(['a']).catch(() => {}), 10);
    perTest.add(() => clearInterval(traffic));
    await expect(transport.get(['a'])).rejects.toThrow('no answer within');
  });

  test('a clean close fails the calls in flight', async () => {
    const { wire, transport } = await wired(600_000);
    wire.onAnswer = (_chunk, client) => client.end();
    await expect(transport.get(['a'])).rejects.toThrow('closed');
  });

  test('half an answer never becomes part of the next', async () => {
    const { wire } = await wired();
    const site = await startSite({ memcachedServers: `${scheme}127.0.0.1:${wire.port}` });
    for (const name of ['a', 'b']) await site.thumbs.index.write(name, { uid: `${name}.pdf` });
    const { onAnswer } = wire;
    wire.onAnswer = (chunk, client) => {
      wire.onAnswer = onAnswer;
      client.write(chunk.subarray(0, chunk.length - 30), () => client.resetAndDestroy());
    };
    expect(await site.entry('a')).toMatchObject({ tier: 'postgres', uid: 'a.pdf' });
    await expect.poll(() => site.entry('b')).toMatchObject({ tier: 'memcached', uid: 'b.pdf' });
  });

  test('answers that come a byte at a time are put together, each for its own call', async () => {
    const { wire, transport } = await wired();
    await transport.write([put('a', 'één'), put('b', '2')]);
    let dripping = Promise.resolve();
    wire.onAnswer = (chunk, client) => {
      for (const byte of chunk)
        dripping = dripping.then(() => client.write(Buffer.of(byte)) && new Promise(setImmediate));
    };
    const answers = await Promise.all([valuesOf(transport, 'a', 'none', 'b'), valuesOf(transport, 'b')]);
    expect(answers).toEqual([['één', undefined, '2'], ['2']]);
  });
});

describe('a server that is listed wrongly', () => {
  test.each([
    ['', 'text://', memcached(['-B', 'ascii'])],
    ['', 'text://', async () => startNutcracker([await startMemcached()])],
    ['text://', '', memcached(['-B', 'binary'])],
    ['', 'tls://', memcached(withTls)],
    ['tls://', 'text+tls://', memcached(() => ['-B', 'ascii', ...withTls()])],
    ['tls://', '', memcached([])],
  ])('as "%s" gets a log line that names "%s" (%#)', async (wrong, right, start) => {
    const { address } = await start();
    const site = await startSite({ memcachedServers: wrong + address, limits: { memcachedMs: 700 } });
    expect((await site.image('cat.jpg')).status).toBe(200);
    const advice = () =>
      site.logs.map(({ message }) => message).filter((message) => message.includes('another protocol'));
    await expect.poll(advice).toEqual([`Memcached speaks another protocol; list it as ${right}${address}`]);
  });

  test('on a Unix socket is spoken to in the protocol that it has', async () => {
    const site = await startSite({
      memcachedServers: (await startMemcachedOnSocket(['-B', 'ascii'])).address,
      limits: { memcachedMs: 700 },
    });
    await expect.poll(async () => (await site.image('cat.jpg')).cache).toBe('hit; detail=memcached');
  });

  test('with a wrong password, with none, or with a certificate that is not trusted, says so', async () => {
    const { address } = await startMemcachedWithPassword('user', 'word');
    for (const login of ['user:wrong@', ''])
      await expect(open(login + address).get(['a'])).rejects.toThrow(/Auth|closed/);
    const unknownCertificate = await createCertificate(await tempFolder(), 'DNS:elsewhere');
    const untrusted = await startMemcached(perTest, { args: withTls(unknownCertificate) });
    await expect(open(`tls://${untrusted.address}`).get(['a'])).rejects.toThrow('self-signed');
  });
});

test('the longest of our keys is short enough', async () => {
  const site = await startSite({ namespace: `n${Date.now()}`.padEnd(40, 'n') });
  await site.thumbs.index.write('s'.repeat(200), { uid: 'a.pdf' });
  expect((await site.entry('s'.repeat(200))).tier).toBe('memcached');
});
