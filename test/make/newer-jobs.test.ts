import { expect, test } from 'vitest';
import { plant, RESIZE } from '../released/newer-jobs.ts';
import { report } from '../support/command.ts';
import { jpeg } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';

const newer = (version, source = 'cat.jpg') => ({ source, steps: [RESIZE], version, watermark: 'logo' });
const REFUSAL = expect.stringMatching(/"watermark" is "logo". Upgrade/);

test("a newer release's job is refused from a row, a retired row and a task, and nothing changes", async () => {
  const site = await startSite();
  await site.image('cat.jpg', { w: 10 });
  const planted = [
    await plant(site, newer('lost')),
    await plant(site, newer('lost with its source', 'gone.jpg')),
    await plant(site, newer('evicted'), 'retired'),
  ];
  const state = async () => [
    await site.sql('select uid from ~.entries order by 1'),
    await site.sql('select * from ~.retired'),
    await site.files(),
  ];
  const before = await state();

  for (const { url } of planted) expect(await site.get(url)).toMatchObject({ status: 500, json: { detail: REFUSAL } });
  expect(await report(site, 'verify', '--repair')).toMatchObject({ remaining: 2, notes: [REFUSAL, REFUSAL] });

  const queue = await site.parts.openQueue();
  const task = await queue.warm('newer', [[newer('queued')]]);
  site.parts.startWorker(queue);
  await expect.poll(() => queue.tasks.failures(task)).toMatchObject([{ state: 'retrying', error: REFUSAL }]);
  expect(await state()).toEqual(before);
});

test("refresh retires a newer release's stale result, and leaves its job to that release", async () => {
  const site = await startSite();
  await site.image('cat.jpg', { w: 10 });
  const { uid } = await plant(site, newer('stale'));
  await site.addSource('cat.jpg', jpeg('blue'));
  expect(await site.thumbs.refresh('cat.jpg')).toEqual({ replaced: 2 });
  expect(await site.rows()).toMatchObject([{ width: 10 }]);
  expect(await site.sql('select job from ~.retired where uid = $1', [uid])).toEqual([{ job: newer('stale') }]);
});
