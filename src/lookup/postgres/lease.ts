import { randomUUID } from 'node:crypto';
import { type RawBuilder, sql } from 'kysely';
import { secondsAhead } from '../../db/expressions.ts';
import type { Postgres } from '../../db/postgres.ts';
import { systemCode } from '../../errors.ts';
import type { Faults } from '../../support/faults.ts';
import { ignore, repeat } from '../../support/time.ts';

const LEASE_SECONDS = 5;
const RENEW_MS = 1000;
const FOREIGN_KEY_VIOLATION = '23503';

/** One holder's claims. leases.ts says what they are for. */
export class Lease {
  readonly token = randomUUID();
  readonly #db: Postgres;
  readonly #faults: Faults;
  readonly #source: string | null;
  readonly #onReleased: () => void;
  readonly #claimed = new Set<string>();
  /** Statements that may have granted claims, and that failed or are still under way. */
  #unanswered = 0;
  readonly #onLost: (() => void)[] = [];
  #taken: Promise<unknown> | undefined;
  #stopRenewing: (() => Promise<void>) | undefined;
  #isLost = false;

  constructor(db: Postgres, faults: Faults, source: string | null, onReleased: () => void) {
    this.#db = db;
    this.#faults = faults;
    this.#source = source;
    this.#onReleased = onReleased;
  }

  /** As far as this process knows. Only Postgres can be sure. */
  get isLost(): boolean {
    return this.#isLost;
  }

  whenLost(listener: () => void): void {
    if (this.#isLost) listener();
    else this.#onLost.push(listener);
  }

  markLost(): void {
    this.#isLost = true;
    for (const listener of this.#onLost.splice(0)) listener();
  }

  /** Returns the signatures that are now ours: none if the lease is lost. The first call also takes the lease. */
  async claim(signatures: string[]): Promise<Set<string>> {
    this.#unanswered += 1;
    const granted = await (this.#taken?.then(() => this.#insertClaims(signatures)) ?? this.#takeWith(signatures));
    this.#unanswered -= 1;
    for (const signature of granted) this.#claimed.add(signature);
    return granted;
  }

  #takeWith(signatures: string[]): Promise<Set<string>> {
    const lease = sql`with taken as (
      insert into ${this.#db.table('leases')} values (${this.token}, ${this.#source}, ${secondsAhead(LEASE_SECONDS)})
    )`;
    const granted = this.#insertClaims(signatures, lease);
    this.#taken = granted;
    this.#stopRenewing = repeat(RENEW_MS, () => this.#faults.reportAndContinue('leases', this.#renew()));
    return granted;
  }

  async #insertClaims(signatures: string[], before: RawBuilder<unknown> = sql``): Promise<Set<string>> {
    // Sorted, so that two claims that overlap cannot deadlock.
    const claim = sql<{ signature: string }>`${before}
      insert into ${this.#db.table('claims')} (signature, lease)
      select unnest(${[...new Set(signatures)].sort()}::text[]), ${this.token}
      on conflict (signature) do update set lease = excluded.lease where claims.lease = excluded.lease
      returning signature`;
    try {
      const { rows } = await claim.execute(this.#db.live);
      return new Set(rows.map(({ signature }) => signature));
    } catch (error) {
      if (systemCode(error) !== FOREIGN_KEY_VIOLATION) throw error;
      this.markLost();
      return new Set();
    }
  }

  /** For a claim that was deleted by the statement that recorded its result. */
  forgetClaim(signature: string): void {
    this.#claimed.delete(signature);
  }

  /** Frees a claim whose result was not recorded. Never fails; `release` tries again. */
  async releaseClaim(signature: string): Promise<void> {
    if (!this.#claimed.has(signature)) return;
    const claim = this.#db.live.deleteFrom('claims').where('signature', '=', signature).where('lease', '=', this.token);
    if (await this.#faults.reportAndContinue('leases', claim.execute())) this.forgetClaim(signature);
  }

  /** Never fails. A lease with no claims left is not deleted but left to expire, which saves a statement. */
  async release(): Promise<void> {
    this.markLost();
    void this.#stopRenewing?.();
    if (this.#claimed.size + this.#unanswered > 0) {
      await this.#taken?.catch(ignore); // `claim` has passed that failure on
      await this.#faults.reportAndContinue(
        'leases',
        this.#db.live.deleteFrom('leases').where('token', '=', this.token).execute(),
      );
    }
    this.#onReleased();
  }

  async #renew(): Promise<void> {
    const { numUpdatedRows } = await this.#db.live
      .updateTable('leases')
      .set({ expires_at: secondsAhead(LEASE_SECONDS) })
      .where('token', '=', this.token)
      .executeTakeFirst();
    if (numUpdatedRows === 0n) this.markLost();
  }
}
