import type { JobResolver } from '../job/resolver.ts';
import { isSignature, SIGNATURE_PREFIX, signatureOf } from '../job/signature.ts';
import { isPlainText } from '../job/source.ts';
import { parseUid } from '../job/uid.ts';
import type { UrlScheme } from '../job/url-schemes.ts';
import { decodePath, parseJobUrl, splitQuery } from '../job/urls.ts';
import type { Cache, CacheValue } from '../lookup/cache.ts';
import { type PublicEntry, publicEntry, publicRow } from '../lookup/entry.ts';
import type { Invalidations } from '../lookup/invalidations.ts';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import { PAGE_SIZE } from '../support/iterate.ts';
import {
  cacheDisagreement,
  type Disagreement,
  type FilePlaces,
  type FileState,
  fileDisagreement,
  fileState,
} from './compare.ts';

interface Needs extends FilePlaces {
  cache: Pick<Cache, 'peek'>;
  entries: Pick<EntryTable, 'row' | 'rowByUid' | 'pages'>;
  invalidations: Pick<Invalidations, 'history'>;
  resolver: JobResolver;
  schemes: UrlScheme;
  publicUrl: string | undefined;
}

export interface Inspection {
  signature: string;
  memcached: PublicEntry | Exclude<CacheValue, object>;
  postgres: ReturnType<typeof publicRow> | null;
  store: FileState | 'unreachable' | null;
  agree: boolean;
  disagreements: Disagreement[];
}

/** Shows what the cache, Postgres and the store each hold. It changes none of them. */
export class Inspector {
  readonly #needs: Needs;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  /** `target` is a signature, a job URL, a stored URL or a source. */
  async inspect(target: string, limit = PAGE_SIZE): Promise<Inspection[]> {
    const signatures = (await this.#signaturesFor(target)).slice(0, limit);
    const inspections = await this.#inspectAll(signatures);

    // A name such as cat.jpg could be a signature, but if nothing knows it as one it was meant as a source.
    const isKnown = ({ postgres, disagreements }: Inspection): boolean => postgres !== null || disagreements.length > 0;
    const wasGuess = signatures[0] === target && !target.startsWith(SIGNATURE_PREFIX);
    return wasGuess || signatures.length > 1 ? inspections.filter(isKnown) : inspections;
  }

  /** The first entries whose source starts with `prefix`. */
  async inspectPrefix(prefix: string, limit: number): Promise<Inspection[]> {
    for await (const rows of this.#needs.entries.pages({ prefix })) {
      return this.#inspectAll(rows.slice(0, limit).map((row) => row.signature));
    }
    return [];
  }

  async #inspectAll(signatures: string[]): Promise<Inspection[]> {
    const { cache, invalidations } = this.#needs;
    const values = await cache.peek(signatures, await invalidations.history());
    const inspections: Inspection[] = [];
    for (const signature of signatures)
      inspections.push(await this.#inspectOne(signature, values.get(signature) ?? 'absent'));
    return inspections;
  }

  async #inspectOne(signature: string, cached: CacheValue): Promise<Inspection> {
    const row = await this.#needs.entries.row(signature);
    const file = row && (await fileState(this.#needs, row).catch(() => 'unreachable' as const));
    const disagreements = [
      cacheDisagreement(cached, row),
      row && file && file !== 'unreachable' ? fileDisagreement(file, row) : undefined,
    ].filter((kind) => kind !== undefined);

    return {
      signature,
      memcached: typeof cached === 'object' ? publicEntry(cached) : cached,
      postgres: row ? publicRow(row) : null,
      store: file ?? null,
      agree: disagreements.length === 0,
      disagreements,
    };
  }

  async #signaturesFor(target: string): Promise<string[]> {
    const { entries, resolver, schemes, publicUrl } = this.#needs;
    if (!isPlainText(target)) return [];
    for await (const rows of entries.pages({ source: target })) return rows.map((row) => row.signature);

    const url = target.replaceAll('&amp;', '&'); // as it is copied from a page's source
    const [, route, tail = ''] = /\/(img|files)\/([^#]*)/.exec(url) ?? [];
    if (route === 'img') {
      // Its token is not checked, so that a URL that is refused can be looked into as well.
      const { request } = parseJobUrl(tail);
      const formats = resolver.isAuto(request) ? (['avif', 'webp', 'jpeg', 'png', 'classic'] as const) : [undefined];
      return formats.map((format) => signatureOf(resolver.resolve(request, format)));
    }
    const link = schemes.read(url.replace(/^https?:\/\/[^/]*/, ''));
    if (link) return [link.jobFor('classic').signature, ...(link.importedAs ? [link.importedAs] : [])];

    const onCdn = publicUrl && target.startsWith(`${publicUrl}/`) ? target.slice(publicUrl.length + 1) : undefined;
    const path = onCdn ?? (route ? tail : undefined);
    const uid = path === undefined ? target : decodePath(splitQuery(path)[0]);
    const signature = parseUid(uid)?.signature ?? (await entries.rowByUid(uid))?.signature;
    return signature ? [signature] : [target].filter(isSignature);
  }
}
