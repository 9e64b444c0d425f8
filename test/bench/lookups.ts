import assert from 'node:assert/strict';
import { hash } from 'node:crypto';
import memjs from 'memjs';
import pg from 'pg';
import { createThumbwell } from '../../dist/src/index.js';
import { compare, heading, interleave, RATIO_COLUMNS, row, short, summary, timed } from './measure.ts';
import { seed } from './stage.ts';

const [SMALL, LARGE] = [100_000, 1_000_000];
const BUSY_CONNECTIONS = 4;
const signatureOf = (n) => `tw1_${hash('md5', `${n}`)}`;

export async function lookups(stage) {
  const open = async (namespace, count) => {
    const thumbs = await createThumbwell(stage.optionsFor(namespace));
    stage.cleanup.add(() => thumbs.close());
    await seed(stage, namespace, count);
    return thumbs;
  };
  const [small, large] = [await open('small', SMALL), await open('large', LARGE)];
  const client = memjs.Client.create(stage.memcached.address);
  const pool = new pg.Pool({ connectionString: stage.postgres.url });
  stage.cleanup.add(() => client.close() ?? pool.end());

  // Each cold page is 60 entries from all over the table that no earlier page has touched.
  let next = 0;
  const page = (count) => Array.from({ length: 60 }, () => signatureOf(((next++ * 7919) % count) + 1));
  const warm = page(SMALL);
  const check = (signatures, uids) =>
    assert.ok(signatures.every((signature, index) => uids[index].includes(signature)));
  const measure = async (signatures, read) => {
    let uids;
    const ms = await timed(async () => (uids = await read(signatures)));
    check(signatures, uids);
    return ms;
  };

  const ours = (thumbs) => async (signatures) =>
    [...(await thumbs.index.readMany(signatures)).values()].map(({ uid }) => uid);
  const oneByOne = async (signatures) => {
    const uids = [];
    for (const signature of signatures) {
      let uid = (await client.get(`plain:${signature}`)).value?.toString();
      if (!uid) {
        uid = (await pool.query('select uid from small.entries where signature = $1', [signature])).rows[0].uid;
        await client.set(`plain:${signature}`, uid, {});
      }
      uids.push(uid);
    }
    return uids;
  };
  const sqlAlone = async (signatures) => {
    const { rows } = await pool.query(
      'select signature, uid, content_type, size, width, height from small.entries where signature = any($1)',
      [signatures],
    );
    const bySignature = new Map(rows.map(({ signature, uid }) => [signature, uid]));
    return signatures.map((signature) => bySignature.get(signature));
  };
  // We do not wait for our own refill, so it is given time to end before the next contender starts.
  const cold = (count, read) => () => measure(page(count), read).finally(() => small.index.read(warm[0]));

  const warmContenders = {
    ours: () => measure(warm, ours(small)),
    plain: () => measure(warm, oneByOne),
    sql: () => measure(warm, sqlAlone),
  };
  const idle = await interleave(warmContenders, 500, 500);

  // As after a restart of Memcached alone: Postgres has its tables in memory, and each backend has mapped them.
  for (const [thumbs, count] of [
    [small, SMALL],
    [large, LARGE],
  ]) {
    for (let start = 1; start <= count; start += 1000) {
      const signatures = Array.from({ length: 1000 }, (_, index) => signatureOf(start + index));
      await thumbs.index.readMany(signatures);
      if (thumbs === small) await pool.query('select uid from small.entries where signature = any($1)', [signatures]);
    }
  }
  await large.index.read(signatureOf(1));
  await reportSizes(stage, pool);
  await stage.memcached.flush();

  const empty = await interleave(
    {
      ours: cold(SMALL, ours(small)),
      plain: cold(SMALL, oneByOne),
      large: cold(LARGE, ours(large)),
      sql: cold(SMALL, sqlAlone),
    },
    300,
    200,
  );

  heading('Lookups', ...RATIO_COLUMNS);
  compare('60 warm lookups', idle.ours, 'memjs gets, one after another', idle.plain, 'ms', { atLeast: 10 });
  compare('60 lookups, Memcached empty', empty.ours, 'get, select, set, one after another', empty.plain, 'ms', {
    atLeast: 10,
  });
  compare('the same', empty.ours, 'one SQL query alone, with no Memcached', empty.sql, 'ms');
  compare('the same with a million entries', empty.large, 'ourselves with 100,000', empty.ours, 'ms', { atMost: 1.5 });

  let isBusy = true;
  const busyPool = new pg.Pool({ connectionString: stage.postgres.url, max: BUSY_CONNECTIONS });
  const load = Array.from({ length: BUSY_CONNECTIONS }, async () => {
    for (let count = 0; isBusy && count < 1000; count++)
      await busyPool.query('select count(distinct source) from small.entries');
  });
  const busy = await interleave({ ours: warmContenders.ours, sql: warmContenders.sql }, 1000, 50);
  isBusy = false;
  await Promise.all(load);
  await busyPool.end();

  heading('What Memcached buys', '60 lookups', 'through Memcached', 'mean', 'one SQL query alone', 'mean');
  const mean = (samples) => `${short(samples.reduce((sum, ms) => sum + ms) / samples.length)} ms`;
  for (const [label, { ours: cached, sql }] of [
    ['Postgres idle', idle],
    [`Postgres busy with ${BUSY_CONNECTIONS} scans`, busy],
  ]) {
    row(label, summary(cached, 'ms'), mean(cached), summary(sql, 'ms'), mean(sql));
  }
}

async function reportSizes({ memcached }, pool) {
  const slabs = [...(await memcached.command('stats slabs')).matchAll(/chunk_size (\d+)[\s\S]*?used_chunks (\d+)/g)];
  const [, chunk] = slabs.toSorted((a, b) => b[2] - a[2])[0];
  const [{ bytes }] = (await pool.query(`select pg_total_relation_size('large.entries') as bytes`)).rows;
  heading('Bytes per entry', 'tier', 'bytes');
  row(
    'Memcached',
    `${short((await memcached.stat('bytes')) / (await memcached.stat('curr_items')))}, in a chunk of ${chunk}`,
  );
  row('Postgres, with indexes', short(bytes / LARGE));
}
