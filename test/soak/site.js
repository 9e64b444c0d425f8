// A site with the router, rewrite() and optimize(), over HTTP/1.1 and HTTP/2. Its one argument is the options, as JSON.
import { once } from 'node:events';
import { createReadStream, statSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createHttp2Server } from 'node:http2';
import { basename, join } from 'node:path';
import { pipeline } from 'node:stream';
import { createThumbwell } from '../../dist/src/index.js';

const SLOW_ROUTE_MS = 40; // long enough for a client to leave first
const PAGE = `<!doctype html>${`<img src="/large.jpg" width="64"><p>${'text '.repeat(2000)}`.repeat(100)}`;

const options = JSON.parse(process.argv[2]);
const thumbs = await createThumbwell(options);
const middleware = [thumbs.router, thumbs.rewrite({ prefix: '/' }), thumbs.optimize({ formats: ['webp'] })];

function route(req, res) {
  if (!req.url.endsWith('.jpg')) return res.writeHead(200, { 'Content-Type': 'text/html' }).end(PAGE);
  const path = join(options.source, basename(req.url));
  res.setHeader('Content-Type', 'image/jpeg');
  res.setHeader('Content-Length', statSync(path).size);
  pipeline(createReadStream(path), res, () => {});
}

function handle(req, res, index = 0) {
  if (index === middleware.length) setTimeout(route, SLOW_ROUTE_MS, req, res);
  else middleware[index](req, res, () => handle(req, res, index + 1));
}

const servers = [createServer, createHttp2Server].map((create) =>
  create((req, res) => handle(req, res)).listen(0, '127.0.0.1'),
);
await Promise.all(servers.map((server) => once(server, 'listening')));
console.log(`ports ${servers.map((server) => server.address().port).join(' ')}`);
process.once('SIGTERM', () => thumbs.close().then(() => process.exit(0)));
