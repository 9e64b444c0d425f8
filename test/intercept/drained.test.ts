import { createReadStream } from 'node:fs';
import { pipeline } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { photo, typeOf } from '../optimize/shop.ts';
import { behave, MANNERS, PROTOCOLS } from '../support/bad-clients.ts';
import { answer, startBusySite } from './busy-site.ts';

const PAGE = `<img src="/photo.jpg" width=40><img src="/truncated.jpg" width=40>${' '.repeat(100_000)}`;

test('whatever clients ask for and however they go, every budget returns to zero and pictures are converted', async () => {
  const whole = await photo();
  const sources = {
    'photo.jpg': whole,
    'padded.jpg': Buffer.concat([whole], 150_000), // more than HTTP/2 sends to a client that does not read
    'truncated.jpg': whole.subarray(0, whole.length / 2),
    'junk.jpg': Buffer.from('<html>'),
  };
  const site = await startBusySite(async (req, res) => {
    if (req.url === '/never') return;
    const [name, how] = req.url.slice(1).split('?');
    const [type, body] = name === 'page' ? ['text/html', Buffer.from(PAGE)] : ['image/jpeg', sources[name]];
    if (how === 'late') for (let turn = 0; turn < 5; turn++) await setImmediate();
    if (how !== 'streamed' && how !== 'broken') return answer(res, type, body);
    res.setHeader('Content-Type', type);
    if (how === 'broken') res.write(body.subarray(0, -1), () => res.destroy());
    else pipeline(name === 'page' ? [body, body] : createReadStream(site.sourcePath(name)), res, () => {});
  });
  for (const [name, bytes] of Object.entries(sources)) await site.addSource(name, bytes);

  const names = Object.keys(sources);
  const path = fc.oneof(
    fc
      .tuple(fc.constantFrom(...names, 'page', 'page'), fc.constantFrom('whole', 'late', 'streamed', 'broken'))
      .map(([name, how]) => `/${name}?${how}`),
    fc.tuple(fc.constantFrom(...names), fc.nat(9)).map(([name, step]) => site.thumbs.jobUrl(name, { w: 20 + step })),
  );
  const visit = fc.tuple(
    fc.constantFrom(...PROTOCOLS),
    fc.array(path, { minLength: 1, maxLength: 4 }),
    fc.constantFrom(...MANNERS),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(visit, { minLength: 1, maxLength: 5 }), async (visits) => {
      // Pipelined answers then wait behind one that never comes.
      const clients = visits.map(([protocol, paths, manner]) =>
        site.open(protocol, manner === 'finishes' ? paths : paths.toSpliced(1, 0, '/never')),
      );
      await Promise.all(clients.map((client, index) => behave(client, visits[index][2])));
      for (const client of clients) client.leave();
      await Promise.all(clients.map(({ closed }) => closed));
      await site.drained();
    }),
    { numRuns: 20, endOnFailure: true },
  );

  sources['new.jpg'] = await photo(2);
  await site.addSource('new.jpg', sources['new.jpg']);
  await expect.poll(async () => typeOf(await site.see('/new.jpg'))).toBe('image/avif');
  expect((await site.see('/page')).text).toMatch('/_thumbwell/');
  await site.drained();
});
