import { once } from 'node:events';
import compression from 'compression';
import express from 'express';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { runScript, scripts, visit } from '../support/handlers.ts';
import { serve } from '../support/network.ts';
import { startSite } from '../support/site.ts';

const ABOUT_THE_BODY = ['date', 'etag', 'content-length', 'content-encoding', 'transfer-encoding'];

test.each([
  ['without compression()', () => []],
  ['behind compression()', () => [compression()]],
])('%s, any handler and any client meet the same response with rewrite() as without', async (_, outer) => {
  const site = await startSite();
  const job = site.thumbs.jobUrl('cat.jpg', { w: 40 });
  const stored = (await site.get(job)).headers['content-location'];
  const page = `<img src="${job}">${'<p>Some words.</p>'.repeat(900)}`;

  async function startApp(...middleware) {
    let current;
    const handler = (_req, res) => {
      const { script, seen, started } = current;
      const run = runScript(script, page, res, seen);
      started([once(res, 'close'), run.catch(() => {})]);
      return run;
    };
    const url = await serve(
      express()
        .set('env', 'test')
        .use(...middleware, handler),
    );
    return async (script, manner) => {
      const seen = { steps: [], waits: [] };
      const ends = new Promise((started) => (current = { script, seen, started }));
      const { headers, ...answer } = await visit(url, manner, { 'accept-encoding': 'gzip' });
      // No handler hangs, and if the response was sent, its callbacks are called.
      await Promise.all(await ends);
      if (answer.isWhole && manner !== 'leaving' && !script.flat().includes('throw')) await Promise.all(seen.waits);
      const others = Object.entries(headers ?? {}).filter(([name]) => !ABOUT_THE_BODY.includes(name));
      return { ...answer, headers: Object.fromEntries(others), steps: seen.steps };
    };
  }
  const [plain, through] = [await startApp(...outer()), await startApp(...outer(), site.thumbs.rewrite())];

  let rewritten = 0;
  await fc.assert(
    fc.asyncProperty(scripts, fc.constantFrom('fast', 'slow', 'leaving'), async (script, manner) => {
      const [expected, actual] = [await plain(script, 'fast'), await through(script, manner)];
      rewritten += Number(actual.body.includes(stored));
      // An error's page holds its stack, which passes through us.
      const bodyOf = ({ body }) =>
        body
          .replaceAll(stored, job)
          .replaceAll(page, '[page]')
          .replace(/<br>.*/, '');
      if (expected.isWhole && manner !== 'leaving')
        expect({ ...actual, body: bodyOf(actual) }).toEqual({ ...expected, body: bodyOf(expected) });
      // A response that is cut off is so at a moment that nobody chooses.
      else if (expected.status && actual.status)
        expect([actual.status, actual.headers]).toEqual([expected.status, expected.headers]);
      if (!expected.isWhole && manner !== 'leaving') expect(actual.steps).toEqual(expected.steps);
      // A client that leaves may or may not have had the end of a whole response.
      const isChance = expected.isWhole && manner === 'leaving';
      if (!isChance && !script.some(([name]) => /^(send|end|pipe)/.test(name)))
        expect(actual.isWhole).toBe(expected.isWhole);
    }),
    { timeout: 5000 },
  );
  expect(rewritten).toBeGreaterThan(50);
});
