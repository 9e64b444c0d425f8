import { sql } from 'kysely';
import type { Selector } from '../../job/selector.ts';
import type { Sql } from './database.ts';

/** The selector as a condition on `source` and `signature` columns. */
export function matching(selector: Selector): Sql {
  if ('source' in selector) return sql`source = ${selector.source}`;
  if ('signature' in selector) return sql`signature = ${selector.signature}`;
  // As a range, so that the index serves it and neither % nor _ is special.
  if ('prefix' in selector) return sql`source >= ${selector.prefix} and source < ${`${selector.prefix}\u{10FFFF}`}`;
  return sql`true`;
}

export function isBySource(selector: Selector): boolean {
  return 'source' in selector || 'prefix' in selector;
}
