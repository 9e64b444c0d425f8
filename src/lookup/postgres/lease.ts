import { randomUUID } from 'node:crypto';
import { sql } from 'kysely';
import { systemCode } from '../../errors.ts';
import type { Faults } from '../../support/faults.ts';
import { ignore, repeat } from '../../support/time.ts';
import { secondsAhead } from './expressions.ts';
import type { Postgres } from './postgres.ts';
import { LEASE_SECONDS, type TakeLeases } from './take-leases.ts';

const RENEW_MS = 1000;
const FOREIGN_KEY_VIOLATION = '23503';

interface Needs {
  db: Postgres;
  faults: Faults;
  take: TakeLeases;
}

/** One holder's claims. leases.ts says what they are for. */
export class Lease {
  readonly token = randomUUID();
  readonly #db: Postgres;
  readonly #faults: Faults;
  readonly #take: TakeLeases;
  readonly #source: string | null;
  readonly #onReleased: () => void;
  readonly #claimed = new Set<string>();
  readonly #onLost: (() => void)[] = [];
  #taken: Promise<unknown> | undefined;
  #stopRenewing: (() => Promise<void>) | undefined;
  #isLost = false;

  constructor({ db, faults, take }: Needs, source: string | null, onReleased: () => void) {
    this.#take = take;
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

  /** Gives the signatures that are now ours: none if the lease is lost. */
  async claim(signatures: string[]): Promise<Set<string>> {
    for (const signature of signatures) this.#claimed.add(signature);
    if (!this.#taken) return this.#takeWith(signatures);
    // Sorted, so that two claims that overlap cannot deadlock.
    const claim = sql<{ signature: string }>`
      insert into ${this.#db.table('claims')} (signature, lease)
      select unnest(${[...new Set(signatures)].sort()}::text[]), ${this.token}
      on conflict (signature) do update set lease = excluded.lease where claims.lease = excluded.lease
      returning signature`;
    try {
      const { rows } = await this.#taken.then(() => claim.execute(this.#db.live));
      return new Set(rows.map(({ signature }) => signature));
    } catch (error) {
      if (systemCode(error) !== FOREIGN_KEY_VIOLATION) throw error;
      this.markLost();
      return new Set();
    }
  }

  /** Notes that a claim has been deleted, by the statement that recorded its result. */
  settle(signature: string): void {
    this.#claimed.delete(signature);
  }

  /** Never fails. A lease with no claims left is not deleted but left to expire, which saves a statement. */
  async release(): Promise<void> {
    this.markLost();
    void this.#stopRenewing?.();
    if (this.#claimed.size > 0) {
      await this.#taken?.catch(ignore); // `claim` has passed that failure on
      await this.#faults.survive(
        'leases',
        this.#db.live.deleteFrom('leases').where('token', '=', this.token).execute(),
      );
    }
    this.#onReleased();
  }

  /** The lease is taken by the same statement as its first claim. */
  #takeWith(signatures: string[]): Promise<Set<string>> {
    const granted = this.#take([{ token: this.token, source: this.#source, signatures }]).then(
      (claims) => new Set(claims.filter(({ lease }) => lease === this.token).map(({ signature }) => signature)),
    );
    this.#taken = granted;
    this.#stopRenewing = repeat(RENEW_MS, () => this.#faults.survive('leases', this.#renew()));
    return granted;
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
