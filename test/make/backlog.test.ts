import sharp from 'sharp';
import { beforeEach, expect, test, vi } from 'vitest';
import { hashed } from '../../dist/src/job/signature.js';
import { encodeInProcess } from '../support/encoder.ts';
import { holdNext } from '../support/network.ts';
import { jpeg } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';

beforeEach(encodeInProcess);

const inPlace = (source, content?) => hashed({ source, steps: [], inPlace: { formats: ['webp'], content } });

test('a job that has failed is not started again by the next request', async () => {
  const site = await startSite();
  const [{ backlog }, reads] = [site.parts.maker, vi.spyOn(site.parts.sources, 'read')];
  for (let count = 0; count < 3; count++) await backlog.add(inPlace('missing.jpg'));
  expect(reads).toHaveBeenCalledTimes(1);
});

test('a source that is replaced while its job waits is not recorded under the old content', async () => {
  const site = await startSite();
  const [job] = await site.parts.optimizer.warming({ formats: ['webp'] })('cat.jpg');
  await site.addSource('cat.jpg', jpeg('blue'));
  await site.parts.maker.backlog.add(hashed(job));
  expect([job.inPlace.content.length, await site.rows()]).toEqual([12, []]);
});

test('small pictures go before the long GIFs that were asked for first', async () => {
  const site = await startSite();
  site.app.use(site.thumbs.optimize(), (req, res) => res.sendFile(site.sourcePath(req.path)));
  const frames = Buffer.alloc(200 * 200 * 30).map((_, at) => Math.floor(at / 40_000) * 8);
  const raw = { width: 200, height: 6000, pageHeight: 200, channels: 1 };
  const gif = await sharp(frames, { raw, animated: true }).gif().toBuffer();
  const [gifs, small] = [[0, 1, 2, 3].map((n) => `${n}.gif`), Array.from({ length: 16 }, (_, n) => `${n}.jpg`)];
  for (const name of gifs) await site.addSource(name, gif);
  for (const name of small) await site.addSource(name, jpeg('blue', 40, 40));

  const first = holdNext(site.parts.results.files, 'write', 'before');
  const added = vi.spyOn(site.parts.maker.backlog, 'add');
  const view = (name) => site.get(`/${name}`, { headers: { accept: 'image/webp' } });
  for (const name of gifs) await view(name);
  await first.reached;
  await Promise.all(small.map(view));
  await expect.poll(() => added).toHaveBeenCalledTimes(20);
  first.open();
  await site.optimized();
  const types = (await site.rows()).map(({ source }) => source.split('.')[1]);
  expect(types).toEqual(['gif', ...Array(16).fill('jpg'), 'gif', 'gif', 'gif']);
});
