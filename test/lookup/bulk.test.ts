import { expect, test, vi } from 'vitest';
import { holdNext } from '../support/network.ts';
import { startSite } from '../support/site.ts';

const names = (count) => Array.from({ length: count }, (_, n) => `name-${n}`);

test.each([
  ['one call', ({ index }, all) => index.readMany(all).then(({ size }) => size)],
  ['many calls', async ({ index }, all) => (await Promise.all(all.map(index.read))).filter(Boolean).length],
])('a great many lookups in %s are sent in pieces', async (_, read) => {
  const site = await startSite();
  await site.sql(`insert into ~.entries (signature, uid) select 'name-' || n, 'a' from generate_series(0, 11999, 2) n`);
  const spies = [site.parts.lookup.cache, site.parts.lookup.entries].map((tier) => vi.spyOn(tier, 'read'));
  expect(await read(site.thumbs, names(12_000))).toBe(6000);
  for (const spy of spies) expect(spy.mock.calls.map(([piece]) => piece.length)).toEqual([5000, 5000, 2000]);
});

test('more writes at once than the queue of queries holds wait for a slot', async () => {
  const site = await startSite();
  const held = holdNext(site.parts.lookup.entries, 'recordForeign', 'before');
  const writes = Promise.all(names(10_100).map((name) => site.thumbs.index.write(name, { uid: 'a.pdf' })));
  expect((await site.image('cat.jpg', { w: 10 })).cache).toBe('fwd=miss; stored');
  held.open();
  const others = () => site.complaints().filter(({ uid }) => uid !== 'a.pdf'); // that file is not in the store
  expect([(await writes).length, others()]).toEqual([10_100, []]);
});
