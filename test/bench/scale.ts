import assert from 'node:assert/strict';
import { hash } from 'node:crypto';
import { linkSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { createThumbwell } from '../../dist/src/index.js';
import { environmentOf, start, thumbwell } from '../support/command.ts';
import { heading, peakMemory, row, short, timed } from './measure.ts';
import { seed } from './stage.ts';

const CONTENT = 'a small stand-in for a thumbnail';
const LINKS_PER_FILE = 30_000; // ext4 allows 65,000

async function populate(stage, count) {
  const namespace = `scale_${count}`;
  const options = stage.optionsFor(namespace);
  const env = environmentOf({ options });
  await thumbwell(['migrate'], env, stage);
  const digest = hash('sha256', CONTENT).slice(0, 16);
  await seed(stage, namespace, count, digest, CONTENT.length);

  let original;
  for (let n = 1; n <= count; n++) {
    const name = hash('md5', `${n}`);
    const path = join(options.store, namespace, name.slice(0, 2), `tw1_${name}-${digest}.jpg`);
    if (n < 10_000) mkdirSync(dirname(path), { recursive: true });
    if (n % LINKS_PER_FILE === 1) {
      original = path;
      writeFileSync(path, CONTENT);
    } else {
      linkSync(original, path);
    }
  }
  return env;
}

async function measure(stage, env, args, expected) {
  const run = start(args, env, stage);
  let [megabytes, lines] = [0, 0];
  run.child.stdout.removeAllListeners('data').on('data', (text) => {
    lines += text.split('\n').length - 1;
    run.stdout = (run.stdout + text).slice(-1000);
  });
  const watch = setInterval(() => {
    try {
      megabytes = peakMemory(run.child.pid);
    } catch {} // it has just ended
  }, 50);
  const ms = await timed(async () => assert.equal(await run.ended, 0, run.stderr));
  clearInterval(watch);
  assert.ok(typeof expected === 'number' ? lines === expected : run.stdout.includes(expected), run.stdout);
  return { seconds: ms / 1000, megabytes };
}

/** Seconds from a restart of Memcached until a lookup hits it again: with nothing purged, and after a large purge. */
export async function catchUp(stage) {
  const options = stage.optionsFor('catch_up');
  const thumbs = await createThumbwell(options);
  stage.cleanup.add(() => thumbs.close());
  await seed(stage, 'catch_up', 450_000);
  await thumbs.index.write('kept', { uid: 'kept.pdf' });
  const restarts = async () => {
    const seconds = [];
    for (let round = 0; round < 7; round++) {
      await stage.memcached.kill();
      await stage.memcached.start();
      const isHit = () => thumbs.index.read('kept').then(() => stage.memcached.get('catch_up:kept'));
      const ms = await timed(async () => {
        while (!(await isHit())) await sleep(20);
      });
      seconds.push(ms / 1000);
    }
    seconds.sort((a, b) => a - b);
    return [`${short(seconds[3])} s`, `${short(seconds[6])} s`, await stage.memcached.stat('curr_items')];
  };

  heading('After a restart of Memcached', 'before it', 'until a hit, median', 'slowest of 7 (goal: 2 s)', 'items');
  row('no purge', ...(await restarts()));
  assert.equal((await thumbs.purge({ prefix: 'photos/' })).purged, 450_000);
  row('a purge of 450,000', ...(await restarts()));
}

export async function scale(stage) {
  await catchUp(stage);
  const results = [];
  for (const count of [100_000, 1_000_000]) {
    const env = await populate(stage, count);
    const half = (count / 2).toLocaleString('en-US');
    results.push({
      list: await measure(stage, env, ['list'], count),
      verify: await measure(stage, env, ['verify'], 'all agree'),
      'gc, collecting half': await measure(
        stage,
        env,
        ['gc', '--max-size', `${(count / 2) * CONTENT.length}`],
        `Collected ${half} results`,
      ),
      'purge --prefix, taking all': await measure(
        stage,
        env,
        ['purge', '--prefix', 'photos/'],
        `Purged ${half} entries`,
      ),
    });
  }

  heading(
    'Scale',
    'command',
    '100,000 entries',
    'a million',
    'ratio (goal: at most 12×)',
    'peak memory (goal: under 300 MB)',
  );
  for (const [name, small] of Object.entries(results[0])) {
    const large = results[1][name];
    row(
      name,
      `${short(small.seconds)} s`,
      `${short(large.seconds)} s`,
      `${short(large.seconds / small.seconds)}×`,
      `${short(large.megabytes)} MB`,
    );
  }
}
