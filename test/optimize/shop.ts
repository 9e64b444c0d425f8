import express from 'express';
import { encodeInProcess } from '../support/encoder.ts';
import { BROWSER, send, serve } from '../support/network.ts';
import { grainy, memoized } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';

export const photo = memoized((seed?) => grainy(300, 200, seed).jpeg({ quality: 95 }).toBuffer());
export const typeOf = (answer) => answer.headers['content-type'];
export const asking = (more) => ({ headers: { ...BROWSER.headers, ...more } });

/** A Thumbwell whose source holds photo.jpg, and the application that `build` makes with it. `spawnsEncoder` keeps the child process. */
export async function startApp(build, { spawnsEncoder = false, ...overrides } = {}, base = '') {
  if (!spawnsEncoder) encodeInProcess();
  const site = await startSite({ basePath: '/_thumbwell', ...overrides });
  await site.addSource('photo.jpg', photo());
  const url = await serve(await build(site.thumbs, site.sourcePath('')));
  const see = (path, request = BROWSER) => send(url, base + path, request);
  /** The answer once two requests have had their effect. */
  async function settled(path, request?) {
    for (const _request of [1, 2]) {
      await see(path, request);
      await site.optimized();
    }
    return see(path, request);
  }
  return { ...site, url, see, settled };
}

/** The source is served at /images/, after a guard. */
export function startShop(options = {}, guard = (_req, _res, next) => next(), overrides = {}) {
  const build = (thumbs, folder) =>
    express()
      .use(guard, thumbs.optimize({ prefix: '/images/', ...options }))
      .use('/images', express.static(folder, { maxAge: '1d' }))
      .use((error, _req, res, _next) => res.sendStatus(error.status));
  return startApp(build, overrides, '/images/');
}
