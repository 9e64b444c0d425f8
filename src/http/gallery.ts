import { Router } from 'express';
import { faultInPath } from '../job/source.ts';
import { decodePath, encodePath } from '../job/urls.ts';
import type { Tier } from '../lookup/entry.ts';
import { Converter } from '../rewrite/converter.ts';
import { rewrite } from '../rewrite/middleware.ts';
import { parseRewriteOptions } from '../rewrite/options.ts';
import { isHidden } from '../storage/storage.ts';
import { html, type Markup } from '../support/html.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { layout, tag } from './layout.ts';
import { sendFile } from './send-file.ts';

const PREFIX = '/photos/';
const PICTURE = /\.(jpe?g|png|gif|webp|avif|hei[cf]|tiff?|bmp)$/i;
const PER_PAGE = 60;
const WIDTH = 400;
const TIER_NAMES: Record<Tier, string> = { memcached: 'Memcached', memory: 'memory', postgres: 'Postgres' };

/** A small site with plain `<img>` tags: at `/` through `rewrite()`, and at `/plain` without it. */
export function galleryRouter(engine: Engine): Router {
  const router = Router();
  const converter = new Converter(engine, parseRewriteOptions({ prefix: PREFIX }));
  const after = (query: unknown): string | undefined => (typeof query === 'string' ? query : undefined);

  router.get('/', rewrite(engine, { prefix: PREFIX }), async (req, res) => {
    res.send((await galleryPage(engine, after(req.query.after), converter)).text);
  });
  router.get('/plain', async (req, res) => {
    res.send((await galleryPage(engine, after(req.query.after))).text);
  });
  router.use(PREFIX, async (req, res, next) => {
    const [storage, key] = [engine.sources.location, decodePath(req.path.slice(1))];
    const info = isShown(key) ? await storage.stat(key) : undefined;
    return info ? sendFile(req, res, { storage, key, info }) : next();
  });
  return router;
}

function isShown(key: string): boolean {
  return PICTURE.test(key) && !isHidden(key) && !faultInPath(key);
}

async function galleryPage(engine: Engine, after: string | undefined, converter?: Converter): Promise<Markup> {
  const sources: string[] = [];
  for await (const key of engine.sources.location.list('', after)) {
    if (isShown(key) && sources.push(key) > PER_PAGE) break;
  }
  const shown = sources.slice(0, PER_PAGE);

  // In one tick, so the whole page is one batch.
  const figures = shown.map(
    async (source) => html`<figure>
  <img src="${PREFIX}${encodePath(source)}" width="${WIDTH}" alt="${source}">
  <figcaption><span>${source}</span>${converter ? await tierTag(engine, converter, source) : tag('soft', 'original')}</figcaption>
</figure>
`,
  );
  const introduction = converter
    ? html`Each label names the tier that knew the thumbnail when this page was made. Reload to see them change, or compare <a href="/plain">the page without Thumbwell</a>.`
    : html`These are the originals. Compare <a href="/">the same page through Thumbwell</a>.`;
  return layout(
    'Thumbwell',
    html`<h1>Thumbwell</h1>
<p class="soft">${shown.length > 0 ? introduction : 'There are no pictures in this folder.'}</p>
<div class="grid pictures">${await Promise.all(figures)}</div>
${sources.length > PER_PAGE ? html`<p><a href="?after=${encodeURIComponent(shown.at(-1) ?? '')}">More pictures</a></p>` : ''}`,
  );
}

async function tierTag(engine: Engine, converter: Converter, source: string): Promise<Markup> {
  const { candidates } = converter.variants({ source, fallback: PREFIX }, { width: WIDTH }, 'webp');
  const answers = await engine.faults.survive('pages', engine.thumbnails.locate(candidates, 'likely'));
  const tier = candidates.map(({ signature }) => answers?.get(signature)?.tier).find(Boolean);
  return tier ? tag(tier, `from ${TIER_NAMES[tier]}`) : tag('absent', 'miss: rendered now');
}
