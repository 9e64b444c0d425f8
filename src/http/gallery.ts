import { ThumbwellError } from '../errors.ts';
import { type JobResolver, requestFor } from '../job/resolver.ts';
import { hashed } from '../job/signature.ts';
import { faultInPath, isHidden } from '../job/source.ts';
import { encodePath } from '../job/token.ts';
import { decodePath, splitQuery } from '../job/urls.ts';
import type { Tier } from '../lookup/entry.ts';
import type { Images } from '../make/images.ts';
import type { Locator } from '../make/locator.ts';
import type { Sources } from '../sources/sources.ts';
import type { Faults } from '../support/faults.ts';
import { html, type Markup } from '../support/html.ts';
import { type Answer, type Incoming, page, READ_METHODS, type Route } from './exchange.ts';
import { fileAnswer } from './file-answers.ts';
import { layout, tag } from './layout.ts';

const PREFIX = '/photos/';
const PICTURE = /\.(jpe?g|png|gif|webp|avif|hei[cf]|tiff?|bmp)$/i;
const PER_PAGE = 60;
const THUMBNAIL = { width: 400, format: 'webp' };
const TIER_NAMES: Record<Tier, string> = { memcached: 'Memcached', memory: 'memory', postgres: 'Postgres' };

interface Needs {
  sources: Pick<Sources, 'places' | 'find'>;
  images: Pick<Images, 'describe'>;
  resolver: JobResolver;
  locator: Pick<Locator, 'locate'>;
  faults: Faults;
}

/** A small site of the sources: at `/` through `image()`, and at `/plain` as they are. */
export function galleryRoute(needs: Needs): Route {
  async function original(request: Incoming, key: string): Promise<Answer> {
    const file = isShown(key, needs) ? await needs.sources.find(key) : undefined;
    if (!file) throw new ThumbwellError('not_found', 'The gallery has no such picture');
    return fileAnswer(request, file);
  }

  return (request) => {
    if (!READ_METHODS.includes(request.method)) return undefined;
    const [path, query] = splitQuery(request.url);
    const after = new URLSearchParams(query).get('after') ?? undefined;
    if (path === '/') return galleryPage(needs, after, true).then(page);
    if (path === '/plain') return galleryPage(needs, after, false).then(page);
    return path.startsWith(PREFIX) ? original(request, decodePath(path.slice(PREFIX.length))) : undefined;
  };
}

function isShown(key: string, { resolver }: Needs): boolean {
  return !resolver.privacy.covers(key) && PICTURE.test(key) && !isHidden(key) && !faultInPath(key);
}

async function galleryPage(needs: Needs, after: string | undefined, isThrough: boolean): Promise<Markup> {
  const sources: string[] = [];
  for await (const key of needs.sources.places.list('', after)) {
    if (isShown(key, needs) && sources.push(key) > PER_PAGE) break;
  }
  const shown = sources.slice(0, PER_PAGE);

  // In one tick, so the whole page is one batch.
  const figures = shown.map(async (source) => {
    const [image, label] = isThrough
      ? await Promise.all([thumbnail(needs, source), tierTag(needs, source)])
      : [html`<img src="${PREFIX}${encodePath(source)}" alt="${source}">`, tag('soft', 'original')];
    return html`<figure>
  ${image}
  <figcaption><span>${source}</span>${label}</figcaption>
</figure>
`;
  });
  const introduction = isThrough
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

async function thumbnail({ images, faults }: Needs, source: string): Promise<Markup> {
  const { src, ...known } = await images.describe(source, THUMBNAIL, (error) => faults.report('pages', error));
  const { placeholder, ...attributes } = known;
  const style = placeholder ? html` style="background: url(${placeholder}) center / cover"` : '';
  return html`<img src="${src}"${Object.entries(attributes).map(([name, value]) => html` ${name}="${value}"`)}${style} alt="${source}">`;
}

async function tierTag({ resolver, locator, faults }: Needs, source: string): Promise<Markup> {
  const candidates = [1, 2].map((dpr) => hashed(resolver.resolve(requestFor(source, { ...THUMBNAIL, dpr }))));
  const answers = await faults.survive('pages', locator.locate(candidates, 'likely'));
  const tier = candidates.map(({ signature }) => answers?.get(signature)?.tier).find(Boolean);
  return tier ? tag(tier, `from ${TIER_NAMES[tier]}`) : tag('absent', 'miss: rendered now');
}
