import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { skipAhead, skipping } from '../support/clock.ts';
import { environmentOf, report, start, startInProcess, startServer, thumbwell } from '../support/command.ts';
import { gate, startOrigin } from '../support/network.ts';
import { jpeg } from '../support/pictures.ts';
import { createWorld, startNode, startSite } from '../support/site.ts';

const picture = await jpeg('blue');
const jobsOf = (sources) => sources.map((source) => [{ source, steps: [] }]);

/** Queues a task that warms these sources, and gives its id. */
async function enqueue(site, sources) {
  await writeFile(join(site.folder, 'list.txt'), sources.join('\n'));
  return (await report(site, 'warm', '--list', join(site.folder, 'list.txt'), 'w=10', '--detach')).id;
}

const taskOf = async (site, id) => (await report(site, 'tasks')).find((task) => task.id === id);
const startWorker = (site) => startInProcess(['worker'], environmentOf(site));

/** For the tests that hold a message, or race to open the queue. */
async function queueOf({ parts }) {
  const queue = await parts.openQueue();
  return {
    queue,
    startWorker: () => parts.startWorker(queue),
    task: async (id) => (await queue.tasks.list(id))[0],
  };
}

test('warm takes a folder, a prefix or a list, with presets or parameters', async () => {
  const world = await createWorld();
  for (const name of ['a/1.jpg', 'a/deep/2.jpg', 'a/.hidden.jpg', 'ab.jpg', 'b/é, ü.jpg'])
    await world.addSource(name, picture);
  await writeFile(
    join(world.folder, 'thumbwell.config.js'),
    'export default { presets: { card: { w: 30, f: "auto" } } };',
  );
  await writeFile(join(world.folder, 'package.json'), '{ "type": "module" }');
  await writeFile(
    join(world.folder, 'list.txt'),
    Buffer.from('\uFEFF./cat.jpg \r\n\r\n"b/é, ü.jpg"\r\ncat.jpg', 'utf16le'),
  );
  const made = async (...args) => {
    await thumbwell(['purge', '--all'], environmentOf(world));
    expect(await thumbwell(['warm', ...args], environmentOf(world), { cwd: world.folder })).toMatchObject({
      code: 0,
      stderr: '',
    });
    return (await world.rows()).map((row) => `${row.source} ${row.width} ${row.content_type.slice(6)}`).sort();
  };

  expect(await made('images/a', 'w=10', 'w=20')).toEqual([
    'a/1.jpg 10 jpeg',
    'a/1.jpg 20 jpeg',
    'a/deep/2.jpg 10 jpeg',
    'a/deep/2.jpg 20 jpeg',
  ]);
  expect(await made('--prefix', 'ab', '--preset', 'card')).toEqual(['ab.jpg 30 avif', 'ab.jpg 30 webp']);
  expect(await made('--list', 'list.txt', 'w=10&f=png')).toEqual(['b/é, ü.jpg 10 png', 'cat.jpg 10 png']);
});

test('a bad list is refused whole, by line; a source that fails is shown by tasks', async () => {
  const world = await createWorld();
  const list = join(world.folder, 'list.txt');
  const warm = async (content) => {
    await writeFile(list, content);
    return thumbwell(['warm', '--list', list, 'w=10'], environmentOf(world));
  };
  expect(await warm('cat.jpg\n../secret.jpg')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('line 2: The source "../secret.jpg"'),
  });
  expect(await warm(Buffer.from('caf\xe9.jpg', 'latin1'))).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('save it as UTF-8'),
  });
  expect(await world.rows()).toEqual([]);

  expect(await warm('cat.jpg\ndog.jpg\n')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('1 of 2 done, 1 failed'),
  });
  expect((await thumbwell(['tasks', '--json'], environmentOf(world))).json).toMatchObject([{ id: 1, state: 'failed' }]);
  expect((await thumbwell(['tasks', '1'], environmentOf(world))).stdout).toMatch(/failed +dog.jpg +There is no source/);
});

test('warm --index refills Memcached from Postgres', async () => {
  const site = await startSite();
  await site.image('cat.jpg', { w: 40 });
  await site.memcached.flush();
  expect((await thumbwell(['warm', '--index', '--json'], environmentOf(site))).json).toEqual({
    entries: 1,
    evicted: 0,
  });
  expect((await site.image('cat.jpg', { w: 40 })).cache).toBe('hit; detail=memcached');
});

test('a failure that may pass is retried later, and given up in the end', async () => {
  const origin = await startOrigin((req, res) =>
    res.writeHead(req.url === '/flaky' && origin.requests.length > 2 ? 200 : 503).end(picture),
  );
  const site = await startSite({ origins: origin.url });
  const id = await enqueue(site, [`${origin.url}/flaky`, `${origin.url}/down`]);
  await startWorker(site);

  const waits = `select extract(epoch from start_after - started_on)::float8 as seconds from ${site.options.namespace}_tasks.job where state = 'retry'`;
  await expect.poll(() => site.sql(waits)).toEqual([{ seconds: expect.toSatisfy((seconds) => seconds >= 2) }]);
  await expect
    .poll(() => taskOf(site, id), { interval: 250 })
    .toMatchObject({ state: 'running', done: 1, retrying: 1 });
  await expect.poll(() => site.sql(waits)).toEqual([{ seconds: expect.toSatisfy((seconds) => seconds >= 4) }]);

  await site.sql(`update ${site.options.namespace}_tasks.job set retry_count = retry_limit - 1, start_after = now()`);
  await expect.poll(() => taskOf(site, id), { interval: 250 }).toMatchObject({ state: 'failed', done: 1, failed: 1 });
  expect((await report(site, 'tasks', `${id}`)).failures).toMatchObject([{ error: 'The origin answered 503' }]);
});

test('cancelling stops a task that is running, and one that is queued', async () => {
  const held = gate();
  const origin = await startOrigin((_req, res) => held.pass().then(() => res.end(picture)));
  const site = await startSite({ origins: origin.url, limits: { renders: 1, storageMs: 150_000 } });
  const running = await enqueue(
    site,
    Array.from({ length: 60 }, (_, index) => `${origin.url}/${index}`),
  );
  const queued = await enqueue(site, [`${origin.url}/queued`]);
  const last = await enqueue(site, ['cat.jpg']);
  await startWorker(site);
  await held.reached;

  for (const id of [running, queued]) {
    expect((await thumbwell(['tasks', `${id}`, '--cancel', '--json'], environmentOf(site))).json.state).toBe(
      'cancelled',
    );
  }
  held.open();
  await expect.poll(async () => (await taskOf(site, last)).state, { interval: 250 }).toBe('done');
  expect(origin.requests).toHaveLength(1);
});

test('a worker gives way to live requests, and puts back what it has not done when it stops', async () => {
  const held = gate();
  const origin = await startOrigin((_req, res) => held.pass().then(() => res.end(picture)));
  const site = await startSite({ origins: origin.url });
  const { queue, startWorker, task } = await queueOf(site);
  const live = site.image(`${origin.url}/live`);
  await held.reached;

  const id = await queue.warm('test', jobsOf(['cat.jpg']));
  const queued = vi.spyOn(site.parts.maker.scheduler, 'inBackground');
  const worker = startWorker();
  await expect.poll(() => queued).toHaveBeenCalled();
  await worker.stop();
  expect([site.renders(), (await task(id)).state]).toEqual([0, 'queued']);

  held.open();
  await live;
  startWorker();
  await expect.poll(async () => (await task(id)).state).toBe('done');
});

test('after kill -9 of a worker, another takes up its work', async () => {
  const held = gate();
  const origin = await startOrigin((_req, res) => held.pass().then(() => res.end(picture)));
  const site = await startSite({ origins: origin.url });
  const id = await enqueue(site, [`${origin.url}/a`, `${origin.url}/b`, 'cat.jpg']);
  const doomed = start(['worker'], environmentOf(site));
  await held.reached;
  await doomed.stop('SIGKILL');
  held.open();

  await site.sql(`update ~.leases set expires_at = now()`);
  const schema = `${site.options.namespace}_tasks`;
  // As if half a minute had passed, after which a message expires and pg-boss looks for such messages.
  await site.sql(
    `update ${schema}.job set started_on = started_on - interval '31s', retry_delay = 0 where state = 'active'`,
  );
  await site.sql(`update ${schema}.version set maintained_on = maintained_on - interval '31s'`);
  await startWorker(site);
  await expect
    .poll(
      skipping(5000, () => taskOf(site, id)),
      { interval: 500 },
    )
    .toMatchObject({ state: 'done', done: 3 });
});

test('a store that is over its budget at the start is collected; a new schedule replaces the old', async () => {
  const world = await createWorld();
  const node = await startNode(world);
  const sizes = [];
  for (let v = 0; v < 5; v++) sizes.push((await node.image('cat.jpg', { w: 40, v })).bytes.length);
  const schedules = () => world.sql(`select cron, data from ${world.options.namespace}_tasks.schedule`);

  const maxSize = sizes[0] * 2;
  const args = ['--max-size', `${maxSize}`, '--gc-schedule', '0 0 29 2 *'];
  const servers = await Promise.all([1, 2].map(() => startServer(environmentOf(world), args)));
  await expect.poll(async () => (await world.files()).length).toBe(2);
  expect((await servers[0].get(node.thumbs.jobUrl('cat.jpg', { w: 41 }))).cache).toBe('fwd=miss; stored');
  expect(await schedules()).toEqual([{ cron: '0 0 29 2 *', data: { maxSize } }]);

  await startServer(environmentOf(world), ['--unused-for', '90d', '--gc-schedule', '0 1 29 2 *']);
  expect(await schedules()).toEqual([{ cron: '0 1 29 2 *', data: { unusedFor: 90 * 86_400 } }]);
  await startServer(environmentOf(world));
  expect(await schedules()).toEqual([]);
  expect(
    (await thumbwell(['serve', '--max-size', '1GB', '--gc-schedule', '99 * * * *'], environmentOf(world))).stderr,
  ).toMatch('gcSchedule:');
});

test('nodes that open a new queue together all succeed', async () => {
  const world = await createWorld();
  const nodes = await Promise.all([1, 2, 3, 4].map(() => startNode(world)));
  expect(await Promise.all(nodes.map(async (node) => (await queueOf(node)).queue.tasks.list()))).toEqual([
    [],
    [],
    [],
    [],
  ]);
});

test('a schedule that is due fires once across nodes', async () => {
  const world = await createWorld();
  const nodes = [await startNode(world), await startNode(world), await startNode(world)];
  const schema = `${world.options.namespace}_tasks`;
  const first = await startNode(world);
  await first.parts.openQueue();
  await first.thumbs.close();
  await world.sql(
    `insert into ${schema}.schedule (name, cron, timezone, data, options) values ('gc', '* * * * *', 'UTC', '{}', '{}')`,
  );
  await expect
    .poll(() => world.sql(`update ${schema}.version set cron_on = null where cron_on is not null returning 1`))
    .toHaveLength(1);

  const queues = await Promise.all(nodes.map(queueOf));
  for (const { startWorker } of queues) startWorker();
  await expect.poll(() => queues[0].queue.tasks.list()).toMatchObject([{ description: 'gc', state: 'done' }]);
  expect(await world.sql(`select from ${schema}.job where name = 'gc'`)).toHaveLength(1);
});

test('a message that takes longer than its expiry is renewed, so its worker is not taken for dead', async () => {
  const site = await startSite();
  const [{ queue }, held] = [await queueOf(site), gate()];
  const jobs = `"${site.options.namespace}_tasks".job`;
  await queue.warm('slow', jobsOf(['cat.jpg']));
  const taken = queue.take('warm', held.pass);
  await held.reached;
  const read = async () =>
    (await site.sql(`select state, started_on::text as since from ${jobs} where name = 'warm'`))[0];
  const { since } = await read();
  skipAhead(5000);
  await expect.poll(async () => (await read()).since).not.toBe(since);
  held.open();
  expect([await taken, (await read()).state]).toEqual([true, 'completed']);
});
