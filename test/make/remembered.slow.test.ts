import { expect, test } from 'vitest';
import { ROOT, thumbwell } from '../support/command.ts';
import { grainy } from '../support/pictures.ts';
import { createWorld } from '../support/world.ts';

/** 8 MB, nearly all of it comments, so that it is quick to decode. */
async function heavyJpeg() {
  const small = await grainy().jpeg().toBuffer();
  const comment = Buffer.concat([Buffer.from('fffeffff', 'hex')], 65_537);
  return Buffer.concat([small.subarray(0, 2), ...Array(122).fill(comment), small.subarray(2)]);
}

test.each([
  ['is truncated', -20_000, {}, 422],
  ['has a crop outside it', undefined, { crop: '9000,9000,10,10' }, 400],
])('an 8 MB JPEG that %s, asked for at 60 widths, leaves memory level', async (_, end, parameters, status) => {
  const world = await createWorld();
  await world.addSource('big.jpg', (await heavyJpeg()).subarray(0, end));
  const program = [process.execPath, '--expose-gc', `${ROOT}test/make/held-memory.js`];
  const { stdout, stderr } = await thumbwell([JSON.stringify({ options: world.options, parameters })], {}, { program });
  expect(stdout, stderr).toMatch('grew');
  const { statuses, grew } = JSON.parse(stdout);
  expect(statuses).toEqual([status]);
  expect(grew).toBeLessThan(60); // each error that is kept whole holds 8 MB
});
