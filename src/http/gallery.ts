import { ThumbwellError } from '../errors.ts';
import { faultInPath, isHidden } from '../job/source.ts';
import { decodePath, encodePath, splitQuery } from '../job/urls.ts';
import type { Tier } from '../lookup/entry.ts';
import type { Locator } from '../make/locator.ts';
import { Document } from '../rewrite/document.ts';
import type { Rewriter, RewriterFor } from '../rewrite/rewriter.ts';
import type { Sources } from '../sources/sources.ts';
import type { Faults } from '../support/faults.ts';
import { html, type Markup } from '../support/html.ts';
import { type Answer, type Incoming, page, READ_METHODS, type Route } from './exchange.ts';
import { fileAnswer } from './file-answers.ts';
import { layout, tag } from './layout.ts';

const PREFIX = '/photos/';
const PICTURE = /\.(jpe?g|png|gif|webp|avif|hei[cf]|tiff?|bmp)$/i;
const PER_PAGE = 60;
const WIDTH = 400;
const TIER_NAMES: Record<Tier, string> = { memcached: 'Memcached', memory: 'memory', postgres: 'Postgres' };

interface Needs {
  sources: Pick<Sources, 'places' | 'find'>;
  rewriterFor: RewriterFor;
  locator: Pick<Locator, 'locate'>;
  faults: Faults;
}

/** A small site with plain `<img>` tags: at `/` rewritten as `rewrite()` would, and at `/plain` as it is. */
export function galleryRoute(needs: Needs): Route {
  const rewriter = needs.rewriterFor({ prefix: PREFIX });

  async function rewritten(after: string | undefined): Promise<Answer> {
    const plain = await galleryPage(needs, after, rewriter);
    const document = new Document(new URL('http://gallery/'), ['gallery'], 'text/html; charset=utf-8');
    return page({ text: (await rewriter.startPage(document).rewrite(Buffer.from(plain.text), true)).toString() });
  }

  async function original(request: Incoming, key: string): Promise<Answer> {
    const file = isShown(key) ? await needs.sources.find(key) : undefined;
    if (!file) throw new ThumbwellError('not_found', 'The gallery has no such picture');
    return fileAnswer(request, file);
  }

  return (request) => {
    if (!READ_METHODS.includes(request.method)) return undefined;
    const [path, query] = splitQuery(request.url);
    const after = new URLSearchParams(query).get('after') ?? undefined;
    if (path === '/') return rewritten(after);
    if (path === '/plain') return galleryPage(needs, after).then(page);
    return path.startsWith(PREFIX) ? original(request, decodePath(path.slice(PREFIX.length))) : undefined;
  };
}

function isShown(key: string): boolean {
  return PICTURE.test(key) && !isHidden(key) && !faultInPath(key);
}

async function galleryPage(needs: Needs, after: string | undefined, rewriter?: Rewriter): Promise<Markup> {
  const sources: string[] = [];
  for await (const key of needs.sources.places.list('', after)) {
    if (isShown(key) && sources.push(key) > PER_PAGE) break;
  }
  const shown = sources.slice(0, PER_PAGE);

  // In one tick, so the whole page is one batch.
  const figures = shown.map(
    async (source) => html`<figure>
  <img src="${PREFIX}${encodePath(source)}" width="${WIDTH}" alt="${source}">
  <figcaption><span>${source}</span>${rewriter ? await tierTag(needs, rewriter, source) : tag('soft', 'original')}</figcaption>
</figure>
`,
  );
  const introduction = rewriter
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

async function tierTag({ locator, faults }: Needs, rewriter: Rewriter, source: string): Promise<Markup> {
  const { candidates } = rewriter.variants.choose({ source, fallback: PREFIX }, { width: WIDTH }, 'webp');
  const answers = await faults.survive('pages', locator.locate(candidates, 'likely'));
  const tier = candidates.map(({ signature }) => answers?.get(signature)?.tier).find(Boolean);
  return tier ? tag(tier, `from ${TIER_NAMES[tier]}`) : tag('absent', 'miss: rendered now');
}
