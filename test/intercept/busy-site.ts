import { createServer } from 'node:http2';
import { expect } from 'vitest';
import { photo } from '../optimize/shop.ts';
import { budgetsInUse, openClient } from '../support/bad-clients.ts';
import { perTest } from '../support/cleanup.ts';
import { encodeInProcess } from '../support/encoder.ts';
import { BROWSER, listen, send, serve } from '../support/network.ts';
import { ADMIN, startSite } from '../support/site.ts';

/** `handler` behind `rewrite()`, the router and `optimize()`, over both protocols. Express does not run on HTTP/2. */
export async function startBusySite(handler) {
  encodeInProcess();
  const site = await startSite({ basePath: '/_thumbwell' });
  await site.addSource('photo.jpg', photo());
  const [rewrite, optimize] = [site.thumbs.rewrite({ prefix: '/' }), site.thumbs.optimize()];
  const app = (req, res) =>
    rewrite(req, res, () => site.thumbs.router(req, res, () => optimize(req, res, () => handler(req, res))));
  const urls = { 'HTTP/1.1': await serve(app), 'HTTP/2': `http://127.0.0.1:${await listen(createServer(app))}` };
  const metrics = async () => (await site.get('/_thumbwell/metrics', { headers: ADMIN })).text;
  const inUse = async () => budgetsInUse(await metrics());
  return {
    ...site,
    urls,
    metrics,
    inUse,
    see: (path, request = BROWSER) => send(urls['HTTP/1.1'], path, request),
    drained: () => expect.poll(inUse, { interval: 5, timeout: 20_000 }).toEqual({}),
    open(protocol, paths) {
      const client = openClient(protocol, urls[protocol], paths);
      perTest.add(client.leave);
      return client;
    },
  };
}

export function answer(res, type, body, headers = {}) {
  res.writeHead(200, { 'Content-Type': type, 'Content-Length': Buffer.byteLength(body), ...headers }).end(body);
}
