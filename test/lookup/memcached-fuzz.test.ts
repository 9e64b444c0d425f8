import { createServer } from 'node:net';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { openTransport } from '../../dist/src/lookup/memcached/open-transport.js';
import { parseMemcachedAddress } from '../../dist/src/support/memcached-address.js';
import { listen } from '../support/network.ts';

function binary(opcode, value = '', length = value.length) {
  const head = Buffer.alloc(24);
  head.set([0x81, opcode]);
  head.writeUInt32BE(length, 8);
  return Buffer.concat([head, Buffer.from(value)]);
}

const PROTOCOLS = {
  '': { item: binary(9, 'one'), end: binary(10), huge: binary(9, '', 4e9) },
  'text://': {
    item: Buffer.from('STAT a 1\r\n'),
    end: Buffer.from('END\r\n'),
    huge: Buffer.from('VALUE a 0 4000000000 1\r\n'),
  },
};

test.each(Object.keys(PROTOCOLS))('whatever %sa server says, a call gives its answer or an error', async (scheme) => {
  const { item, end, huge } = PROTOCOLS[scheme];
  let answer;
  const port = await listen(
    createServer((socket) => socket.on('error', () => {}).once('data', () => socket.end(answer))),
  );
  async function ask(bytes, call) {
    answer = bytes;
    const transport = openTransport(parseMemcachedAddress(`${scheme}127.0.0.1:${port}`), 20_000);
    const outcome = await call(transport).catch((error) => error);
    transport.close(new Error('done'));
    return outcome;
  }
  const get = (transport) => transport.get(['a']);

  const whole = Buffer.concat([scheme ? Buffer.from('VALUE a 0 3 1\r\none\r\n') : item, end]);
  expect(await ask(whole, get)).toMatchObject([{ value: 'one' }]);
  await fc.assert(
    fc.asyncProperty(fc.nat(whole.length - 1), fc.nat(255), async (at, byte) => {
      const outcome = await ask(Buffer.from(whole).fill(byte, at, at + 1), get);
      expect(Array.isArray(outcome) ? outcome.length : outcome.name).toBeOneOf([1, 'Error']);
    }),
    { numRuns: 150 },
  );
  expect((await ask(Buffer.concat([huge, Buffer.alloc(20e6)]), get)).message).toMatch('far too large');
  expect((await ask(Buffer.alloc(item.length * 1e6, item), (transport) => transport.stats())).message).toMatch(
    /not asked|said/,
  );
});
