import { describe, expect, test, vi } from 'vitest';
import { parseConfig } from '../../dist/src/config.js';
import { Scheduler } from '../../dist/src/make/scheduler.js';
import { SingleFlight } from '../../dist/src/support/single-flight.js';
import { perTest } from '../support/cleanup.ts';
import { skipAhead } from '../support/clock.ts';
import { gate, holdNext } from '../support/network.ts';
import { jpeg } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';

const times = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

/** A site with one core, whose preset `slow` holds that core until the gate opens. */
async function siteWithSlowPreset(limits = {}) {
  const core = gate();
  const site = await startSite({
    processors: { slow: { version: 1, apply: (image) => core.pass().then(() => image) } },
    presets: { slow: { process: ['slow'] } },
    limits: { renders: 1, ...limits },
  });
  return { ...site, core };
}

describe('bounds', () => {
  test('with the pool full, the excess is refused, hits are served, and waiting jobs hold no bytes', async () => {
    const site = await siteWithSlowPreset({ waiting: 19 });
    await site.image('cat.jpg', { w: 40 });
    for (let index = 0; index < 20; index++) await site.addSource(`${index}.jpg`, jpeg('blue'));
    let reads = 0;
    const { sources } = site.parts;
    const read = sources.read.bind(sources);
    sources.read = (source) => ++reads && read(source);

    const waiting = times(20, (index) => site.image(`${index}.jpg`, { preset: 'slow' }));
    await site.core.reached;
    await expect.poll(() => site.inHand()).toBe(20);

    expect(await site.image('cat.jpg', { w: 41 })).toMatchObject({
      status: 503,
      headers: { 'retry-after': '2' },
      json: { code: 'overloaded' },
    });
    expect((await site.image('cat.jpg', { w: 40 })).cache).toBe('hit; detail=memcached');
    expect((await site.renderQueue()).running).toBe(1);
    expect(reads).toBeLessThanOrEqual(4);

    site.core.open();
    expect((await waiting).map(({ status }) => status)).toEqual(Array(20).fill(200));
  });

  test('a render that waits too long is a 503', async () => {
    const site = await siteWithSlowPreset({ waitMs: 1500 });
    const running = site.image('cat.jpg', { preset: 'slow' });
    await site.core.reached;
    expect((await site.image('cat.jpg', { w: 40 })).json).toMatchObject({
      status: 503,
      detail: expect.stringMatching('limits.waitMs'),
    });
    site.core.open();
    expect((await running).status).toBe(200);
  });

  test('a source that takes longer than limits.waitMs to read is still rendered if a core is free', async () => {
    const site = await startSite({ limits: { waitMs: 1500 } });
    const [admit, read] = [site.parts.maker.scheduler.admit, holdNext(site.parts.sources, 'read', 'after')];
    const signals = [];
    site.parts.maker.scheduler.admit = function (source, abandoned, work) {
      return admit.call(this, source, abandoned, (signal) => signals.push(signal) && work(signal));
    };
    const answer = site.image('cat.jpg', { w: 40 });
    await read.reached;
    await expect.poll(() => signals[0].aborted).toBe(true);
    read.open();
    expect((await answer).cache).toBe('fwd=miss; stored');
  });

  test('a render that never ends fails at its deadline, and gives its core to the next', async () => {
    const site = await siteWithSlowPreset({ renderMs: 1500 });
    expect((await site.image('cat.jpg', { preset: 'slow' })).json.detail).toMatch('limits.renderMs');
    expect([(await site.renderQueue()).running, (await site.image('cat.jpg', { w: 40 })).status]).toEqual([0, 200]);
  });

  test('bookkeeping that hangs does not cost a request its answer', async () => {
    const site = await startSite({ limits: { storageMs: 700, databaseMs: 700 } });
    holdNext(site.parts.lookup.writer, 'record', 'before');
    expect((await site.image('cat.jpg')).cache).toBe('fwd=miss');
    expect(await site.health()).toMatchObject({ faults: [{ part: 'recording' }] });
  });

  test('renders stay within the budget of pixels', async () => {
    const site = await siteWithSlowPreset({ renders: 2, renderPixels: 100_000, waitMs: 1500 });
    await site.addSource('small.jpg', jpeg('blue', 100, 100));
    const running = site.image('cat.jpg', { preset: 'slow' });
    await site.core.reached;
    expect((await site.image('small.jpg', { w: 40 })).status).toBe(200);
    expect((await site.image('cat.jpg', { w: 40 })).status).toBe(503);
    site.core.open();
    await running;
  });

  test('when the first of several clients leaves a queued job, the others keep its position', async () => {
    const site = await siteWithSlowPreset({ waiting: 1 });
    const running = site.image('cat.jpg', { preset: 'slow' });
    await site.core.reached;
    const { sources } = site.parts;
    const [read, reads, joins] = [sources.read.bind(sources), [], vi.spyOn(SingleFlight.prototype, 'join')];
    perTest.add(() => joins.mockRestore());
    sources.read = (source) => reads.push(source) && read(source);

    await site.addSource('dog.jpg', jpeg('blue'));
    const leaving = new AbortController();
    const first = site.image('dog.jpg', {}, { signal: leaving.signal }).catch(({ name }) => name);
    await expect.poll(() => reads).toHaveLength(1);
    const others = times(3, () => site.image('dog.jpg'));
    await expect.poll(() => joins).toHaveBeenCalledTimes(4);
    leaving.abort();
    await expect.poll(() => joins.mock.calls[0][1].aborted).toBe(true);

    site.core.open();
    await running;
    expect([await first, (await others).map(({ status }) => status)]).toEqual(['AbortError', [200, 200, 200]]);
    expect([reads, site.renders()]).toEqual([['dog.jpg'], 2]); // started afresh, it would have read its source again
  });

  test('queued renders that nobody waits for are dropped', async () => {
    const site = await siteWithSlowPreset();
    const running = site.image('cat.jpg', { preset: 'slow' });
    await site.core.reached;
    const leaving = new AbortController();
    const queued = times(8, (index) =>
      site.image(index % 2 ? 'cat.jpg' : `${index}.jpg`, { w: 10 + index }, { signal: leaving.signal }).catch(() => {}),
    );
    await expect.poll(() => site.inHand()).toBe(5);
    leaving.abort();
    await queued;
    await expect.poll(() => site.inHand()).toBe(1);
    site.core.open();
    await running;
    expect(site.renders()).toBe(1);
  });
});

test('a size that is abandoned while a slow sibling runs is rendered when it is asked for again', async () => {
  const site = await siteWithSlowPreset({ renders: 2, renderPixels: 100_000 });
  const { scheduler } = site.parts.maker;
  const slow = site.image('cat.jpg', { preset: 'slow' });
  await site.core.reached;
  const [leaving, onCore] = [new AbortController(), vi.spyOn(scheduler, 'onCore')];
  const first = site.image('cat.jpg', { crop: '0,0,9,9' }, { signal: leaving.signal }).catch(() => {});
  await expect.poll(() => onCore).toHaveBeenCalled();
  leaving.abort();
  await first;
  await expect.poll(() => site.sql('select * from ~.claims')).toHaveLength(1);

  const again = site.image('cat.jpg', { crop: '0,0,9,9' });
  site.core.open();
  expect([(await again).cache, (await slow).status]).toEqual(['fwd=miss; stored', 200]);
});

describe('background work', () => {
  /** Sources are named `location/name`. */
  function schedulerWith(renders, limits = {}) {
    const [stalled, started, ends] = [new Set(), [], {}];
    const sources = {
      locations: { nameOf: (source) => source.split('/')[0] },
      stalls: { isStalled: (location) => stalled.has(location) },
    };
    const scheduler = new Scheduler(parseConfig({ limits: { renders, ...limits } }).limits, sources);
    const leaving = new AbortController();
    perTest.add(() => leaving.abort());
    const run = (source) => {
      started.push(source);
      return new Promise((resolve) => (ends[source] = resolve));
    };
    /** With `bytes`, it takes a core as an encode does. */
    const work = (source, bytes?) => () =>
      scheduler.admit(source, new AbortController().signal, () =>
        bytes ? scheduler.onCore({ pixels: 1, bytes, stop: new AbortController() }, () => run(source)) : run(source),
      );
    const tick = () => new Promise(setImmediate);
    return {
      scheduler,
      stalled,
      started,
      request: (source) => void work(source)(),
      background(source, pixels?, bytes?) {
        scheduler.inBackground({ source, pixels, signal: leaving.signal }, work(source, bytes)).catch(() => {});
        return tick();
      },
      end: (source) => tick(ends[source]()),
    };
  }

  test('waits for requests, but not for ever', async () => {
    const { started, request, background } = schedulerWith(2);
    request('disk/wanted');
    await Promise.all([background('disk/a'), background('disk/b')]);
    expect(started).toEqual(['disk/wanted']);
    skipAhead(11_000);
    await expect.poll(() => started).toEqual(['disk/wanted', 'disk/a']);
  });

  test('encodes one whole picture at a time, the smallest first, and lets a thumbnail pass', async () => {
    const { started, background, end } = schedulerWith(2);
    await Promise.all([background('disk/first', 1e6), background('disk/large', 9e6), background('disk/small', 1e5)]);
    await background('disk/thumbnail');
    await end('disk/thumbnail');
    expect(started).toEqual(['disk/first', 'disk/thumbnail']);
    await end('disk/first');
    expect(started.slice(2)).toEqual(['disk/small']);
  });

  test('encodes small pictures, one at a time, beside a large one', async () => {
    const { started, background, end } = schedulerWith(3);
    for (const [name, pixels] of Object.entries({ huge: 32e6, large: 9e6, a: 1e5, b: 1e5 }))
      await background(`disk/${name}`, pixels);
    expect(started).toEqual(['disk/huge', 'disk/a']);
    await end('disk/a');
    await end('disk/b');
    expect(started.slice(2)).toEqual(['disk/b']);
  });

  test('keeps a small picture that does not fit beside a large one out of the way of thumbnails', async () => {
    const { scheduler, started, background, end } = schedulerWith(2, { renderBytes: '256MB' });
    await background('disk/huge', 32e6, 220e6);
    await background('disk/small', 1e5, 70e6);
    expect(await scheduler.onCore({ pixels: 1, bytes: 10e6 }, async () => started)).toEqual(['disk/huge']);
    await end('disk/huge');
    await expect.poll(() => started).toEqual(['disk/huge', 'disk/small']);
  });

  test.each([
    ['slow encodes in place', { stop: new AbortController() }, 0, 40],
    ['slow thumbnails a minute ago', {}, 60_000, 40],
    ['slow thumbnails just now', {}, 0, 11],
  ])('of 40 thumbnails after %s, the right number are admitted', async (_, kind, idleMs, admitted) => {
    const { scheduler } = schedulerWith(2);
    for (let count = 0; count < 16; count++)
      await scheduler.onCore({ pixels: 1, bytes: 1, ...kind }, async () => skipAhead(2800));
    skipAhead(idleMs);
    const admit = () => scheduler.admit('disk/a', new AbortController().signal, async () => 1).catch(() => 0);
    expect((await times(40, admit)).filter(Boolean)).toHaveLength(admitted);
  });

  test('does not let small pictures pass a large one for ever', async () => {
    const { started, background, end } = schedulerWith(1);
    await Promise.all([background('disk/first', 1e5), background('disk/large', 1e9)]);
    skipAhead(601_000);
    await background('disk/small', 1e5);
    await end('disk/first');
    expect(started).toEqual(['disk/first', 'disk/large']);
  });

  test('that hangs on one origin holds up no other, and still gives way to a request', async () => {
    const { stalled, started, request, background, end } = schedulerWith(1);
    await Promise.all([background('far/a', 1), background('far/b', 1)]);
    stalled.add('far');
    request('disk/wanted');
    await background('disk/a', 1);
    expect(started).toEqual(['far/a', 'disk/wanted']);
    await end('disk/wanted');
    await expect.poll(() => started.slice(2)).toEqual(['disk/a']);
  });
});
