import { cp, mkdir, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { perFile, perTest } from '../support/cleanup.ts';
import { environmentOf, printed, ROOT, spawnServer, start } from '../support/command.ts';
import { pages } from '../support/docs.ts';
import { send, startProxy } from '../support/network.ts';
import { startNginxWith } from '../support/nginx.ts';
import { INSTALL_MS, pack, projectWith, SHELL } from '../support/package.ts';
import { colourAt, grainy, jpeg } from '../support/pictures.ts';
import { startNginx } from '../support/servers.ts';
import { startChromium } from '../support/tools.ts';
import { createWorld } from '../support/world.ts';

let cwd;
let browser;
beforeAll(async () => {
  cwd = await projectWith((await pack()).tarball);
  await cp(`${ROOT}test/package/sites`, cwd, { recursive: true });
  for (const name of ['compression', 'express-session', 'helmet', 'multer', 'react', 'react-dom'])
    await symlink(`${ROOT}node_modules/${name}`, join(cwd, 'node_modules', name));
  browser = await startChromium(perFile);
}, INSTALL_MS);

async function startApp(file, world, options?) {
  const env = { ...SHELL, IMAGES: world.options.source, OPTIONS: options && JSON.stringify(options) };
  return (await printed(start([], env, { cwd, program: ['node', file] }), /listening on (\S+)/))[1];
}

/** A visitor with an empty cache. */
async function newVisitor() {
  // Without a password to try, Chromium would wait for somebody to type one.
  const context = await browser.newContext({ httpCredentials: { username: 'nobody', password: 'wrong' } });
  perTest.add(() => context.close());
  const page = await context.newPage();
  const errors = [];
  page.on('pageerror', (error) => errors.push(error));
  return { page, errors };
}

function boxesOn(page) {
  return page.$$eval('img', async (images) => {
    await Promise.all(images.map((image) => image.decode()));
    return images.map((image) => [image.x, image.y, image.width, image.height]);
  });
}

test('a shop with sessions, helmet, compression and streamed React behaves the same under rewrite()', async () => {
  const world = await createWorld({ basePath: '/_thumbwell' });
  const photo = await grainy(400, 200).jpeg({ quality: 95 }).toBuffer();
  for (let index = 0; index < 60; index++) await world.addSource(`${index}.jpg`, photo);
  const proxy = await startProxy(Number(world.memcached.address.split(':')[1]));
  const plain = await startApp('shop.js', world);
  const ours = await startApp('shop.js', world, { ...world.options, memcachedServers: `127.0.0.1:${proxy.port}` });

  async function logIn(url) {
    const { page, errors } = await newVisitor();
    const response = await page.goto(`${url}/login`, { waitUntil: 'commit' });
    await page.getByText('Loading').waitFor();
    await send(url, '/deliver');
    await page.getByText('Five stars').waitFor();
    const { date: _, ...headers } = await response.allHeaders();
    return { headers, errors, text: await page.innerText('body'), boxes: await boxesOn(page) };
  }
  const expected = await logIn(plain);
  expect([expected.text, expected.boxes.length]).toEqual([expect.stringMatching('seller'), 61]);
  expect(await logIn(ours)).toEqual(expected);
  expect(await logIn(ours)).toEqual(expected);

  proxy.sent = [];
  const { text } = await send(ours, '/');
  const lookups = proxy.sent.filter((chunk) => chunk.includes('tw1_'));
  expect([text.split('src="/_thumbwell/files/').length - 1, lookups.length]).toEqual([60, 1]);
});

describe('a club with a login, CORS and hashed assets loads smaller pictures, and behaves as before', () => {
  async function createClub() {
    const world = await createWorld();
    for (const [seed, name] of ['assets/hero.3f9a1c.jpg', 'members/team.jpg', 'logo.jpg'].entries())
      await world.addSource(
        name,
        grainy(400, 200, seed + 1)
          .jpeg({ quality: 95 })
          .toBuffer(),
      );
    // The other name of this machine is another origin.
    const page = `<!doctype html><img src="/logo.jpg"><img src="/members/team.jpg"><img crossorigin id="hero">
      <script>hero.src = '//localhost:' + location.port + '/assets/hero.3f9a1c.jpg'</script>`;
    await world.addSource('index.html', page);
    return world;
  }

  async function view(url, logIn?) {
    const { page, errors } = await newVisitor();
    const responses = [];
    page.on('response', (response) => response.url().endsWith('.jpg') && responses.push(response));
    await (logIn ? logIn(page, url) : page.goto(url));
    const answers = {};
    let bytes = 0;
    for (const response of responses) {
      const { 'cache-control': lifetime, 'access-control-allow-origin': cors } = await response.allHeaders();
      answers[new URL(response.url()).pathname] = [response.status(), lifetime, cors];
      if (response.ok()) bytes += (await response.body()).length;
    }
    const widths = await page.$$eval('img', (images) => images.map((image) => image.naturalWidth));
    // A canvas refuses this if the picture came without its CORS header.
    const isReadable = await page.$eval('#hero', (hero) => {
      const context = new OffscreenCanvas(1, 1).getContext('2d');
      context.drawImage(hero, 0, 0);
      return context.getImageData(0, 0, 1, 1).data[3] === 255;
    });
    return { bytes, seen: { answers, widths, isReadable, errors } };
  }

  async function expectSameButLighter(plain, ours, logIn) {
    const member = await view(plain, logIn);
    expect(member.seen).toMatchObject({ widths: [400, 400, 400], isReadable: true });
    await expect.poll(async () => (await view(ours, logIn)).bytes).toBeLessThan(member.bytes / 3);
    await expect.poll(async () => (await view(ours, logIn)).seen).toEqual(member.seen);
    const anonymous = await view(plain);
    expect([anonymous.seen.widths, (await view(ours)).seen]).toEqual([[400, 0, 400], anonymous.seen]);
  }

  test('in Express, with no source and no secret', async () => {
    const world = await createClub();
    const options = { ...world.options, source: undefined, secret: undefined };
    const [plain, ours] = [await startApp('club.js', world), await startApp('club.js', world, options)];
    await expectSameButLighter(plain, ours, (page, url) => page.goto(`${url}/login`));
  });

  test('behind nginx', async () => {
    const world = await createClub();
    const root = `${cwd}/node_modules/thumbwell/`;
    const env = { ...environmentOf(world), THUMBWELL_SECRET: '' };
    const server = await spawnServer(env, ['--optimize'], { cwd, program: [`${cwd}/node_modules/.bin/thumbwell`] });
    await writeFile(join(world.folder, 'passwords'), 'ann:{PLAIN}secret\n');
    const site = `root ${world.options.source};
      location = / { default_type text/html; try_files /index.html =404; }
      location / { THUMBWELL }
      location /members/ { auth_basic Club; auth_basic_user_file ${world.folder}/passwords; THUMBWELL }
      location /assets/ { expires max; add_header Access-Control-Allow-Origin *; THUMBWELL }`;
    const [plain, ours] = [
      await startNginx(site.replaceAll('THUMBWELL', '')),
      await startNginxWith(server.url, site, { root }),
    ];
    await expectSameButLighter(plain, ours, (page, url) => page.goto(url.replace('//', '//ann:secret@')));
  });
});

test("a seller's new avatar shows on the very next page, mailed links go on working, and a deletion leaves nothing", async () => {
  const world = await createWorld({ basePath: '/_thumbwell', source: join(cwd, 'public') });
  const recipes = pages.find(({ name }) => name === 'docs/recipes.md').text;
  await writeFile(join(cwd, 'upload-routes.js'), recipes.match(/## Uploads.*?```js\n(.*?)```/s)[1]);
  await mkdir(world.options.source);
  const url = await startApp('market.js', world, world.options);
  const [{ page }, { page: inbox }] = [await newVisitor(), await newVisitor()];
  const colourOn = async (where) => colourAt(await where.locator('img').last().screenshot());
  async function upload(colour) {
    await page.goto(url);
    await page.setInputFiles('input', { name: 'me.jpg', mimeType: 'image/jpeg', buffer: await jpeg(colour) });
    await Promise.all([page.waitForURL('**/avatars/7'), page.click('button')]);
    await page.goto(url);
    return colourOn(page);
  }

  expect(await upload('red')).toBe('red');
  const mails = [await page.$eval('img', (image) => image.outerHTML), (await send(url, '/mail')).text];
  expect(await upload('blue')).toBe('blue');
  const shown = [];
  for (const mail of mails) shown.push(await inbox.setContent(mail).then(() => colourOn(inbox)));
  expect(shown).toEqual(['red', 'blue']);

  await send(url, '/avatars/7', { method: 'DELETE' });
  expect([await world.files(), await world.rows()]).toEqual([[], []]);
});
