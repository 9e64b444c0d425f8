import { hasCode } from '../../errors.ts';
import { isPlainText } from '../../job/source.ts';
import { encodePath } from '../../job/urls.ts';
import { html, type Markup } from '../../support/html.ts';
import { formatBytes } from '../../support/units.ts';
import type { Engine } from '../../thumbnails/engine.ts';
import { type Inspection, inspect, inspectSignatures } from '../../upkeep/inspect.ts';
import { tag } from '../layout.ts';

const SHOWN = 48;

export async function searchSection(engine: Engine, query: string): Promise<Markup> {
  const found = query === '' ? [] : await search(engine, query);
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
${found.length > 0 ? html`<div class="grid pictures" style="--column: 240px; --fit: scale-down; --title: 100%">${found.map((one) => figure(engine, one))}</div>` : ''}
</section>`;
}

async function search(engine: Engine, query: string): Promise<Inspection[]> {
  const exact = await inspect(engine, query, SHOWN).catch((error: unknown) => {
    if (hasCode(error, 'bad_parameter', 'bad_source', 'origin_not_allowed')) return [];
    throw error;
  });
  if (exact.length > 0 || !isPlainText(query)) return exact;
  for await (const rows of engine.lookup.entries.pages({ prefix: query })) {
    return inspectSignatures(
      engine,
      rows.slice(0, SHOWN).map((row) => row.signature),
    );
  }
  return [];
}

function figure(
  { urls, lookup: { cache } }: Engine,
  { signature, memcached, postgres, store, disagreements }: Inspection,
): Markup {
  // A bad file is not shown: asking for it would mend it, and this page only looks.
  const isGood = store === 'intact' || store === 'present';
  const picture =
    postgres && isGood ? html`<img src="${urls.filePrefix}${encodePath(postgres.uid)}" alt="${signature}">` : '';
  const facts = postgres?.job
    ? `${postgres.width}×${postgres.height} · ${postgres.contentType} · ${formatBytes(postgres.size ?? 0)}`
    : signature;

  const isWrong = disagreements.some((kind) => kind.startsWith('memcached'));
  const held =
    cache.name === 'memory'
      ? cache.has(signature)
        ? 'held'
        : 'absent'
      : typeof memcached === 'object'
        ? 'held'
        : memcached;
  const firstTier = `${cache.name === 'memory' ? 'Memory' : 'Memcached'}: ${isWrong ? 'wrong' : held}`;
  return html`<figure>${picture}<figcaption>
<span>${postgres?.source ?? postgres?.uid ?? ''}<br><small>${facts}</small></span>
${tag(isWrong ? 'bad' : held === 'held' ? 'memcached' : 'soft', firstTier)}
${tag(postgres ? 'postgres' : 'soft', `Postgres: ${postgres ? 'held' : 'absent'}`)}
${store ? tag(isGood ? 'soft' : 'bad', `File: ${store}`) : ''}
</figcaption></figure>`;
}
