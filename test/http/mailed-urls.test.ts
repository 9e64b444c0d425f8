import { beforeAll, expect, test } from 'vitest';
import { perFile } from '../support/cleanup.ts';
import { colourAt, jpeg, sizeOf } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';

let site;
beforeAll(async () => {
  site = await startSite({}, perFile);
  await site.addSource('a b.jpg', jpeg('blue'));
  await site.addSource('a+b.jpg', jpeg('lime'));
});
const signed = (source = 'a b.jpg') => site.thumbs.jobUrl(source, { w: 40 });

test.each([
  ['a parameter of its own', (url) => `${url}&mc_cid=1&msclkid=2`],
  ['a second query', (url) => `${url}?utm_source=x&other=1`],
  ['+ for its spaces', (url) => url.replace('%20', '+')],
  ['all of those', (url) => `${url.replace('%20', '+').replace('&', '&amp;')}?mc_cid=1`],
])('a signed URL to which a mailer gave %s still works', async (_, change) => {
  expect(await colourAt((await site.get(change(signed()))).bytes)).toBe('blue');
});

test('the literal spelling comes first, and without a valid token nothing is guessed', async () => {
  expect(await colourAt((await site.get(signed('a+b.jpg').replace('%2B', '+'))).bytes)).toBe('lime');
  const statuses = [`${signed()}&h=9`, `${signed()}?blur=9`, `${signed()}x&mc_cid=1`].map((url) => site.get(url));
  expect((await Promise.all(statuses)).map(({ status }) => status)).toEqual([403, 403, 400]);
});

test('sizes that a template works out are rounded', async () => {
  expect(site.thumbs.jobUrl('cat.jpg', { w: 200, h: 200 / 1.5 })).toBe(
    site.thumbs.jobUrl('cat.jpg', { w: 200, h: 133 }),
  );
  expect(await sizeOf((await site.get(site.thumbs.jobUrl('cat.jpg', { w: 230 }).replace('230', '230.18'))).bytes)).toBe(
    '230x115',
  );
});
