import { hasCode } from '../../errors.ts';
import { REASONS } from '../../job/job.ts';
import { isPlainText } from '../../job/source.ts';
import { encodePath } from '../../job/token.ts';
import type { Urls } from '../../job/urls.ts';
import type { Cache } from '../../lookup/cache.ts';
import { html, type Markup } from '../../support/html.ts';
import { formatBytes } from '../../support/units.ts';
import type { Inspection, Inspector } from '../../upkeep/inspect.ts';
import { tag } from '../layout.ts';

const SHOWN = 48;
const TIER_LABELS = { memcached: 'Memcached', memory: 'Memory' };

export interface SearchNeeds {
  inspector: Inspector;
  urls: Pick<Urls, 'storedUrlOf'>;
  cacheTier: Cache['tier'];
}

export async function searchSection(needs: SearchNeeds, query: string): Promise<Markup> {
  const found = query === '' ? [] : await search(needs.inspector, query);
  const note =
    found.length === SHOWN
      ? `The first ${SHOWN}.`
      : found.length === 0 && query
        ? `Nothing has been made for ${query}.`
        : '';
  return html`<section><h2>Thumbnails</h2>
<form><input type="search" name="q" value="${query}" aria-label="Search"
 placeholder="A source or the start of its name, a URL, or a signature"><button>Search</button></form>
${note && html`<p class="soft">${note}</p>`}
${found.length > 0 ? html`<div class="grid pictures" style="--column: 240px; --fit: scale-down; --title: 100%">${found.map((one) => figure(needs, one))}</div>` : ''}
</section>`;
}

async function search(inspector: Inspector, query: string): Promise<Inspection[]> {
  const exact = await inspector.inspect(query, SHOWN).catch((error: unknown) => {
    if (hasCode(error, 'bad_parameter', 'bad_source', 'origin_not_allowed')) return [];
    throw error;
  });
  return exact.length > 0 || !isPlainText(query) ? exact : inspector.inspectPrefix(query, SHOWN);
}

function figure(
  { urls, cacheTier }: SearchNeeds,
  { signature, memcached, postgres, store, disagreements }: Inspection,
): Markup {
  // A bad file is not shown: asking for it would mend it, and this page only looks.
  const isGood = store === 'intact' || store === 'present';
  const picture =
    postgres && isGood && urls.storedUrlOf(postgres)
      ? html`<img src="files/${encodePath(postgres.uid)}" alt="${signature}">`
      : '';
  const facts = postgres?.declined
    ? `left as it is: ${REASONS[postgres.declined]}`
    : postgres?.job
      ? `${postgres.width}×${postgres.height} · ${postgres.contentType} · ${formatBytes(postgres.size ?? 0)}`
      : signature;

  const isWrong = disagreements.some((kind) => kind.startsWith('memcached'));
  const held = typeof memcached === 'object' ? 'held' : memcached.replace('in-process', 'absent');
  const firstTier = `${TIER_LABELS[cacheTier]}: ${isWrong ? 'wrong' : held}`;
  return html`<figure>${picture}<figcaption>
<span>${postgres?.source ?? postgres?.uid ?? ''}<br><small>${facts}</small></span>
${tag(isWrong ? 'bad' : held === 'held' ? 'memcached' : 'soft', firstTier)}
${tag(postgres ? 'postgres' : 'soft', `Postgres: ${postgres ? 'held' : 'absent'}`)}
${store ? tag(isGood ? 'soft' : 'bad', `File: ${store}`) : ''}
</figcaption></figure>`;
}
