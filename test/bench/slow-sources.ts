import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import sharp from 'sharp';
import { environmentOf, spawnServer } from '../support/command.ts';
import { render } from '../support/render.ts';
import { magick } from '../support/tools.ts';
import { heading, median, photograph, ratios, row, short, summary, timed } from './measure.ts';
import { scoreOf } from './score.ts';

const LATER_WIDTHS = [200, 800, 1100];
/** Ample for the master, which is made after the first size has been answered. */
const NEXT_VISITOR_MS = 3000;

/** Later sizes of sources that are slow to decode, against their first, and against a direct render. */
export async function slowSources(stage) {
  const corpus = process.env.THUMBWELL_CORPUS;
  const large = sharp(await photograph()).resize(5000);
  const sources = {
    'a 12 MP HEIC': corpus
      ? readFileSync(join(corpus, 'heic/iphone_13_pro_max.HEIC'))
      : magick(['-', '-resize', '4032', 'heic:-'], await photograph()),
    'a 19 MP PNG': await large.png().toBuffer(),
  };
  const server = await spawnServer(
    { ...environmentOf({ options: stage.optionsFor('slow') }), THUMBWELL_SECRET: '' },
    [],
    stage,
  );
  heading(
    'Slow sources, to JPEG',
    'source',
    'first size',
    'the next, at once',
    'later sizes',
    'ratio',
    'most PSNR lost',
  );
  for (const [index, [work, bytes]] of Object.entries(sources).entries()) {
    const [first, next, later, made] = [[], [], [], {}];
    for (let round = 0; round < 3; round++) {
      writeFileSync(join(stage.folder, `${index}-${round}`), bytes);
      const get = (w) =>
        timed(async () => {
          const answer = await server.get(`/img/${index}-${round}?w=${w}&f=jpeg`);
          assert.equal(answer.cache, 'fwd=miss; stored');
          made[w] = answer.bytes;
        });
      first.push(await get(400));
      next.push(await get(600));
      await sleep(NEXT_VISITOR_MS);
      for (const w of LATER_WIDTHS) later.push(await get(w));
    }
    const losses = [];
    for (const w of LATER_WIDTHS) {
      const [{ bytes: exact }, { bytes: direct }] = await Promise.all(
        ['png', 'jpeg'].map((f) => render(bytes, { w, f })),
      );
      losses.push((await scoreOf(direct, sharp(exact))).psnr - (await scoreOf(made[w], sharp(exact))).psnr);
    }
    const ratio = median(first) / median(later);
    row(
      work,
      ...[first, next, later].map((times) => summary(times, 'ms')),
      `${short(ratio)}×`,
      `${Math.max(...losses).toFixed(2)} dB`,
    );
    if (index === 0) ratios.push({ work: `a later size of ${work}`, peer: 'its first', ratio });
  }
}
