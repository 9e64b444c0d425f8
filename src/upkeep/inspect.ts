import { isSignature, SIGNATURE_PREFIX, signatureOf } from '../job/signature.ts';
import { isPlainText } from '../job/source.ts';
import { parseUid } from '../job/uid.ts';
import { decodePath, parseJobUrl, splitQuery } from '../job/urls.ts';
import { type Entry, publicEntry } from '../lookup/entry.ts';
import type { Holding } from '../lookup/memcached/shard.ts';
import { type PublicRow, publicRow } from '../lookup/postgres/entry-table.ts';
import { PAGE_SIZE } from '../support/iterate.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { cacheDisagreement, type Disagreement, type FileState, fileDisagreement, fileState } from './compare.ts';

export interface Inspection {
  signature: string;
  /** `in-process`: there is no Memcached, and one process cannot see into another's tier. */
  memcached: Entry | Exclude<Holding, object> | 'in-process';
  postgres: PublicRow | null;
  store: FileState | 'unreachable' | null;
  agree: boolean;
  disagreements: Disagreement[];
}

/** What each place holds for a signature, a job URL, a stored URL or a source. It changes none of them. */
export async function inspect(engine: Engine, target: string, limit = PAGE_SIZE): Promise<Inspection[]> {
  const signatures = (await signaturesFor(engine, target)).slice(0, limit);
  const inspections = await inspectSignatures(engine, signatures);

  // A name such as cat.jpg could be a signature, but if nothing knows it as one it was meant as a source.
  const isKnown = ({ postgres, disagreements }: Inspection): boolean => postgres !== null || disagreements.length > 0;
  const wasGuess = signatures[0] === target && !target.startsWith(SIGNATURE_PREFIX);
  return wasGuess || signatures.length > 1 ? inspections.filter(isKnown) : inspections;
}

export async function inspectSignatures(engine: Engine, signatures: string[]): Promise<Inspection[]> {
  const { cache } = engine.lookup;
  const holdings =
    cache.name === 'memcached' ? await cache.peek(signatures, await engine.lookup.invalidations.history()) : undefined;
  const inspections: Inspection[] = [];
  for (const signature of signatures) inspections.push(await inspectOne(engine, signature, holdings?.get(signature)));
  return inspections;
}

async function inspectOne(engine: Engine, signature: string, holding: Holding | undefined): Promise<Inspection> {
  const row = await engine.lookup.entries.row(signature);
  const file = row && (await fileState(engine, row).catch(() => 'unreachable' as const));
  const disagreements = [
    cacheDisagreement(holding, row),
    row && file && file !== 'unreachable' ? fileDisagreement(file, row) : undefined,
  ].filter((kind) => kind !== undefined);

  return {
    signature,
    memcached: typeof holding === 'object' ? publicEntry(holding) : (holding ?? 'in-process'),
    postgres: row ? publicRow(row) : null,
    store: file ?? null,
    agree: disagreements.length === 0,
    disagreements,
  };
}

async function signaturesFor(engine: Engine, target: string): Promise<string[]> {
  const { lookup, jobs, config } = engine;
  if (!isPlainText(target)) return [];
  for await (const rows of lookup.entries.pages({ source: target })) return rows.map((row) => row.signature);

  const url = target.replaceAll('&amp;', '&'); // as it is copied from a page's source
  const media = engine.mediaUrls?.verify(url.replace(/^https?:\/\/[^/]*/, ''));
  if (media) return [media.signature, media.dragonflySignature];

  const [, route, tail = ''] = /\/(img|files)\/([^#]*)/.exec(url) ?? [];
  if (route === 'img') {
    const { request } = parseJobUrl(tail);
    const formats = jobs.isAuto(request) ? (['avif', 'webp', 'jpeg', 'png', 'classic'] as const) : [undefined];
    return formats.map((format) => signatureOf(jobs.resolve(request, format)));
  }

  const onCdn =
    config.publicUrl && target.startsWith(`${config.publicUrl}/`)
      ? target.slice(config.publicUrl.length + 1)
      : undefined;
  const path = onCdn ?? (route ? tail : undefined);
  const uid = path === undefined ? target : decodePath(splitQuery(path)[0]);
  const signature = parseUid(uid)?.signature ?? (await lookup.entries.rowByUid(uid))?.signature;
  return signature ? [signature] : [target].filter(isSignature);
}
