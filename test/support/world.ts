import { randomBytes } from 'node:crypto';
import { mkdir, readdir, rename, writeFile } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import express from 'express';
import { inject } from 'vitest';
import { createThumbwell } from '../../dist/src/index.js';
import { perTest, tempFolder } from './cleanup.ts';
import { send, serve } from './network.ts';
import { jpeg } from './pictures.ts';
import { borrowMemcached, query, querySharedPostgres, startMemcached } from './servers.ts';

export const SECRET = 'a-secret-for-tests';
export const ADMIN = { authorization: 'Bearer admin-token-for-tests' };

/** What the nodes of one site share: a source folder that holds a red cat.jpg, a store, a schema and a Memcached. */
export async function createWorld(overrides = {}, cleanup = perTest) {
  const folder = await tempFolder(cleanup);
  const memcached = await (cleanup === perTest ? borrowMemcached() : startMemcached(cleanup));
  const options = {
    source: join(folder, 'images'),
    store: join(folder, 'store'),
    dataDir: join(folder, 'data'),
    databaseUrl: inject('databaseUrl'),
    memcachedServers: memcached.address,
    namespace: `test_${randomBytes(6).toString('hex')}`,
    secret: SECRET,
    adminToken: 'admin-token-for-tests',
    basePath: '/',
    ...overrides,
    // Generous, so that a busy machine is not taken for a server that has failed.
    limits: { memcachedMs: 5000, databaseMs: 20_000, pageMs: 20_000, ...overrides.limits },
  };
  const world = {
    folder,
    memcached,
    options,
    async addSource(name, bytes) {
      const path = join(folder, 'images', name);
      await mkdir(dirname(path), { recursive: true });
      await writeFile(join(folder, 'draft'), await bytes);
      await rename(join(folder, 'draft'), path);
    },
    sourcePath: (name) => join(folder, 'images', name),
    storePath: (uid) => join(folder, 'store', uid),
    key: (signature) => `${options.namespace}:${signature}`,
    /** `~` stands for the schema. */
    sql(text, values?) {
      const run = 'databaseUrl' in overrides ? query : querySharedPostgres;
      return run(options.databaseUrl, text.replaceAll('~', `"${options.namespace}"`), values);
    },
    rows: () => world.sql('select * from ~.entries order by created_at'),
    async files() {
      const items = await readdir(join(folder, 'store'), { recursive: true, withFileTypes: true }).catch(() => []);
      return items
        .filter((item) => item.isFile())
        .map((item) => relative(join(folder, 'store'), join(item.parentPath, item.name)));
    },
  };
  await world.addSource('cat.jpg', jpeg('red'));
  return world;
}

/** The library in an Express app. `create` is `createThumbwell`, or something that stands in for it. */
export async function startLibrary(world, overrides = {}, cleanup = perTest, create = createThumbwell) {
  const logs = [];
  const write = (level) => (fields, message) => logs.push({ level, ...fields, message });
  const logger = { debug: write('debug'), info: write('info'), warn: write('warn'), error: write('error') };
  const limits = { ...world.options.limits, ...overrides.limits };

  const thumbs = await create({ ...world.options, ...overrides, limits, logger });
  cleanup.add(() => thumbs.close());
  const app = express().use(thumbs.router);
  const url = await serve(app, cleanup);
  const get = (path, request?) => send(url, path, request);
  const base = ({ ...world.options, ...overrides }.basePath ?? '/_thumbwell').replace(/\/$/, '');
  return {
    ...world,
    thumbs,
    app,
    url,
    logs,
    get,
    image: (source, parameters?, request?) => get(thumbs.jobUrl(source, parameters), request),
    api: (method, path, json?) => get(path, { method, json, headers: ADMIN }),
    /** The entry as the API gives it, with the tier that held it. */
    entry: async (signature) => (await get(`/v1/entries/${signature}`, { headers: ADMIN })).json,
    lookUp: async (signatures) =>
      (await get('/v1/lookup', { method: 'POST', json: { signatures }, headers: ADMIN })).json.entries,
    /** From `/metrics`: how many renders are `running` and how many are `waiting`. */
    async renderQueue() {
      const { text } = await get('/metrics', { headers: ADMIN });
      const samples = text.matchAll(/^thumbwell_render_queue{state="(\w+)"} (\d+)/gm);
      return Object.fromEntries([...samples].map(([, state, count]) => [state, Number(count)]));
    },
    health: async () => (await get(`${base}/readyz`)).json,
    renders: () => logs.filter(({ message }) => message === 'Rendered').length,
    complaints: () => logs.filter(({ level }) => level === 'warn' || level === 'error'),
  };
}

export const uidOf = (answer) => answer.headers['content-location'].replace(/^.*?\/files\//, '');
