import { explain, ThumbwellError } from '../errors.ts';
import type { Shard } from '../lookup/memcached/shard.ts';
import type { Row } from '../lookup/postgres/entry-table.ts';
import { forEachAtOnce, inPages } from '../support/iterate.ts';
import { ignore } from '../support/time.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { cacheDisagreement, type Disagreement, fileDisagreement, fileState } from './compare.ts';
import { findStrays } from './store-files.ts';

const FILES_AT_ONCE = 16;
const EXAMPLES_OF_EACH = 10;

export interface VerifyReport {
  entries: number;
  /** By kind: how many were found, how many of those were repaired, and the first few. */
  disagreements: Partial<Record<Disagreement, { found: number; repaired: number; examples: string[] }>>;
  remaining: number;
  /** What could not be looked at, or made again. */
  notes: string[];
}

/** Compares Memcached, Postgres and the store, a page at a time. */
export class Verifier {
  readonly #engine: Engine;
  readonly #repair: boolean;
  readonly #report: VerifyReport = { entries: 0, disagreements: {}, remaining: 0, notes: [] };

  constructor(engine: Engine, repair: boolean) {
    this.#engine = engine;
    this.#repair = repair;
  }

  async run(onProgress: (entries: number) => void = ignore): Promise<VerifyReport> {
    const { lookup, sweeper } = this.#engine;
    const { cache } = lookup;
    if (cache.name === 'memcached') {
      for (const shard of cache.shards) await this.#checkServer(shard, cache.signaturesOn(shard));
    }

    for await (const rows of lookup.entries.pages({ all: true })) {
      await forEachAtOnce(rows, FILES_AT_ONCE, (row) => this.#checkFile(row));
      this.#report.entries += rows.length;
      onProgress(this.#report.entries);
    }

    for await (const { orphans } of findStrays(this.#engine)) {
      // A file that was deleted after it was listed is no orphan.
      const present = await Promise.all(orphans.map(({ uid }) => this.#engine.store.storage.stat(uid)));
      const found = orphans.filter((_, index) => present[index]);
      const isRepaired = this.#repair && (await sweeper.discard(found)) === 0;
      for (const { uid } of found) this.#note('orphan_file', uid, isRepaired);
    }
    return this.#report;
  }

  async #checkServer(shard: Shard, listed: AsyncIterable<string>): Promise<void> {
    const { name } = shard.server;
    if (!(await shard.server.send([]).catch(ignore))) {
      this.#report.notes.push(`Memcached ${name} is unreachable`);
      this.#report.remaining += 1;
      return;
    }
    try {
      for await (const signatures of inPages(listed)) await this.#checkKeys(shard, signatures);
    } catch (error) {
      if (error instanceof ThumbwellError) throw error;
      this.#report.notes.push(
        `Memcached ${name} would not list its keys (${explain(error)}), so keys with no row were not sought`,
      );
      for await (const rows of this.#engine.lookup.entries.pages({ all: true })) {
        await this.#checkKeys(
          shard,
          rows.map((row) => row.signature),
        );
      }
    }
  }

  /** Traffic goes on while we look, so a disagreement counts only if a second look finds it too. */
  async #checkKeys(shard: Shard, signatures: string[]): Promise<void> {
    const suspects = await this.#disagreeing(shard, signatures);
    const wrong = suspects.size > 0 ? await this.#disagreeing(shard, [...suspects.keys()]) : suspects;
    if (wrong.size === 0) return;

    const { invalidations } = this.#engine.lookup;
    if (this.#repair) await invalidations.append([...wrong.keys()]).then(() => invalidations.replay());
    const left = this.#repair ? await this.#disagreeing(shard, [...wrong.keys()]) : wrong;
    for (const [signature, kind] of wrong) this.#note(kind, signature, !left.has(signature));
  }

  async #disagreeing(shard: Shard, signatures: string[]): Promise<Map<string, Disagreement>> {
    const holdings = await shard.peek(signatures, await this.#engine.lookup.invalidations.history());
    const rows = new Map((await this.#engine.lookup.entries.read(signatures)).map((row) => [row.signature, row]));
    const wrong = new Map<string, Disagreement>();
    for (const [signature, holding] of holdings) {
      const kind = cacheDisagreement(holding, rows.get(signature));
      if (kind) wrong.set(signature, kind);
    }
    return wrong;
  }

  async #checkFile(row: Row): Promise<void> {
    const kind = await this.#badFile(row);
    if (!kind || !(await this.#isStillBad(row))) return;
    if (this.#repair && row.job)
      await this.#engine.background.make(row.job).catch((error: unknown) => this.#noteFailure(row, error));
    // If the source is gone too, the entry has left the lookup, which also ends the disagreement.
    this.#note(kind, row.uid, this.#repair && !(await this.#isStillBad(row)));
  }

  #noteFailure({ uid }: Row, error: unknown): void {
    const { notes } = this.#report;
    if (notes.length < EXAMPLES_OF_EACH) notes.push(`${uid} could not be made again: ${explain(error)}`);
  }

  async #isStillBad({ signature }: Row): Promise<boolean> {
    const row = await this.#engine.lookup.entries.row(signature);
    return row !== undefined && (await this.#badFile(row)) !== undefined;
  }

  async #badFile(row: Row): Promise<Disagreement | undefined> {
    return fileDisagreement(await fileState(this.#engine, row), row);
  }

  #note(kind: Disagreement, name: string, isRepaired: boolean): void {
    const tally = this.#report.disagreements[kind] ?? { found: 0, repaired: 0, examples: [] };
    this.#report.disagreements[kind] = tally;
    tally.found += 1;
    if (tally.examples.length < EXAMPLES_OF_EACH) tally.examples.push(name);
    if (isRepaired) tally.repaired += 1;
    else this.#report.remaining += 1;
  }
}
