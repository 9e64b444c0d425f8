import type { Kysely, Migration } from 'kysely';
import { up as index } from './001-index.ts';

type Up = (db: Kysely<unknown>, schema: string) => Promise<void>;

// Append only: a released migration has already run on users' databases, and is never edited.
const steps: Record<string, Up> = {
  '001-index': index,
};

export function migrationsFor(schema: string): Record<string, Migration> {
  return Object.fromEntries(Object.entries(steps).map(([name, up]) => [name, { up: (db) => up(db, schema) }]));
}
