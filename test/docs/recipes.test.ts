import { execFileSync } from 'node:child_process';
import { mkdir, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { getRequestListener } from '@hono/node-server';
import express from 'express';
import { expect, test } from 'vitest';
import { freePort } from '../../dist/src/embedded/processes.js';
import { perTest, tempFolder } from '../support/cleanup.ts';
import { ROOT, start, thumbwell } from '../support/command.ts';
import { pages, tokenVectors } from '../support/docs.ts';
import { BROWSER, listen, send, serve, startOrigin } from '../support/network.ts';
import { jpeg, sizeOf } from '../support/pictures.ts';
import { startNginx, startS3 } from '../support/servers.ts';
import { startSite } from '../support/site.ts';
import { findTool } from '../support/tools.ts';

const sections = pages
  .find(({ name }) => name === 'docs/recipes.md')
  .text.split('\n## ')
  .slice(1);
const codeOf = (title, language = 'js') =>
  sections.find((text) => text.startsWith(title)).match(`\`\`\`${language}\\n([^]*?)\`\`\``)[1];

/** A project that has the packages, and two folders of pictures. */
async function project(files) {
  const cwd = await tempFolder();
  for (const folder of ['node_modules', 'public', 'uploads']) await mkdir(join(cwd, folder));
  await symlink(ROOT, join(cwd, 'node_modules/thumbwell'));
  for (const [name, installedAs] of [['hono'], ['fastify'], ['express', 'express4']])
    await symlink(`${ROOT}node_modules/${installedAs ?? name}`, join(cwd, 'node_modules', name));
  for (const folder of ['public', 'uploads']) await writeFile(join(cwd, folder, 'cat.jpg'), await jpeg('red'));
  for (const [name, code] of Object.entries(files)) await writeFile(join(cwd, name), code);
  return cwd;
}

/** Runs a recipe here, with a site's `thumbs` and `app` in reach, and gives the site and what the recipe exports. */
async function cook(title, options = {}) {
  const site = await startSite({ basePath: '/_thumbwell', ...options });
  const cwd = await project({ 'recipe.mjs': `const { thumbs, app } = globalThis.site;\n${codeOf(title)}` });
  globalThis.site = site;
  perTest.add(() => delete globalThis.site);
  return { ...site, ...(await import(join(cwd, 'recipe.mjs'))) };
}

const runAlone = async (code, env) =>
  thumbwell(
    [],
    { THUMBWELL_SECRET: 'example-secret', ...env },
    { cwd: await project({ 'main.mjs': code }), program: [process.execPath, 'main.mjs'] },
  );
const expectThumbnail = async (url, { thumbs }) =>
  expect(await sizeOf((await send(url, thumbs.jobUrl('cat.jpg', { w: 40 }))).bytes)).toBe('40x20');

const RECIPES = {
  async 'Several sources'(title) {
    const [s3, cms] = [await startS3(), await startOrigin(async (_req, res) => res.end(await jpeg('red')))];
    await s3.put('avatars/cat.jpg', jpeg('red'));
    const ask = `for (const mount of ['', 'uploads/', 'avatars/', 'cms/'])
      console.log((await thumbs.fetch(new Request('http://site' + thumbs.jobUrl(mount + 'cat.jpg')))).status);`;
    const result = await runAlone(codeOf(title) + ask, { ...s3.env, CMS_URL: cms.url, CMS_KEY: 'key' });
    expect([result.code, result.stdout, cms.requests[0].headers.authorization]).toEqual([
      0,
      '200\n'.repeat(4),
      'Bearer key',
    ]);
  },
  async 'Images behind a login'(title) {
    const site = await cook(title, { private: ['papers/'] });
    await site.addSource('papers/id.jpg', jpeg('blue'));
    const { location } = (await site.get('/passport', { headers: { cookie: 'a=b' } })).headers;
    expect((await site.get(location)).headers['cache-control']).toMatch(/^private, max-age=\d\d$/);
  },
  async 'No layout shift'(title) {
    const site = await cook(title);
    await expect
      .poll(async () => (await site.get('/cat')).text)
      .toMatch(/width="400" height="200" style="background: url\(data:/);
  },
  async 'next/image'(title) {
    const site = await cook(title, { publicSizes: { widths: [64], qualities: [75] } });
    process.env.NEXT_PUBLIC_IMAGES = '/_thumbwell';
    perTest.add(() => delete process.env.NEXT_PUBLIC_IMAGES);
    expect(await sizeOf((await site.get(site.default({ src: '/cat.jpg', width: 64 }), BROWSER)).bytes)).toBe('64x32');
  },
  async Hono(title) {
    const site = await cook(title);
    await expectThumbnail(await serve(getRequestListener(site.hono.fetch, { overrideGlobalObjects: false })), site);
  },
  async Fastify(title) {
    const site = await cook(title);
    await site.fastify.ready();
    await expectThumbnail(await serve(site.fastify.routing), site);
  },
  async 'node:http'(title) {
    const site = await cook(title);
    await expectThumbnail(`http://127.0.0.1:${await listen(site.server)}`, site);
  },
  async CommonJS(title) {
    const [cwd, PORT] = [await project({ 'main.cjs': codeOf(title, 'cjs') }), await freePort()];
    perTest.add(() => thumbwell(['stop'], {}, { cwd }));
    const program = start([], { PORT, THUMBWELL_SECRET: 's' }, { cwd, program: [process.execPath, 'main.cjs'] });
    await expect
      .poll(async () => (await send(`http://127.0.0.1:${PORT}`, '/cat.jpg', BROWSER)).headers['content-type'])
      .toBe('image/avif');
    expect(program.stderr).toBe('');
  },
  async 'Under a path prefix'(title) {
    const { thumbs } = await startSite({ basePath: '/_thumbwell' });
    const app = await serve(
      express().use(thumbs.rewrite(), thumbs.router, (_req, res) =>
        res.send(`<img src="${thumbs.jobUrl('cat.jpg')}">`),
      ),
    );
    const url = await startNginx(codeOf(title, 'nginx').replace('http://127.0.0.1:3000', app));
    const [, src] = (await send(url, '/shop/')).text.match(/src="(.*?)"/);
    expect(await sizeOf((await send(url, src)).bytes)).toBe('400x200');
  },
  async 'Signing for a Thumbwell on another host'(title) {
    const loaded = `console.log(url, process.report.getReport().sharedObjects.some((name) => /sharp/.test(name)),
      Object.keys((await import('node:module')).createRequire(import.meta.url).cache).some((name) => /\\/pg\\//.test(name)));`;
    const { thumbs } = await startSite({ secret: 'example-secret' });
    expect((await runAlone(codeOf(title) + loaded)).stdout).toBe(
      `https://images.example.com${thumbs.jobUrl('cat.jpg', { w: 400 })} false false\n`,
    );

    const calls = {
      python: ['-c', '\nimport json, sys\nprint(job_url(*json.load(sys.stdin)), end="")'],
      ruby: ['-e', '\nrequire "json"\nprint job_url(*JSON.parse(STDIN.read))'],
      php: ['-r', '\necho job_url(...json_decode(stream_get_contents(STDIN), true));'],
    };
    for (const [language, [flag, call]] of Object.entries(calls)) {
      const { path, env } = findTool(language);
      for (const { source, text, token } of tokenVectors) {
        const parameters = Object.fromEntries([...new URLSearchParams(text.split('?')[1])].reverse());
        const input = JSON.stringify(['example-secret', source, parameters]);
        const url = execFileSync(path, [flag, codeOf(title, language) + call], {
          input,
          env: { ...env, LC_ALL: 'C.UTF-8' },
          encoding: 'utf8',
        });
        expect([language, url]).toEqual([language, `/img/${text}${text.includes('?') ? '&' : '?'}s=${token}`]);
      }
    }
  },
};

test.each(sections.map((text) => text.split('\n')[0]))('%s', (title) => RECIPES[title](title));
