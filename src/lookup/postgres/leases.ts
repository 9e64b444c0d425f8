import { randomUUID } from 'node:crypto';
import { type RawBuilder, sql } from 'kysely';
import { systemCode } from '../../errors.ts';
import type { Selector } from '../../job/selector.ts';
import type { Faults } from '../../support/faults.ts';
import { ignore, repeat } from '../../support/time.ts';
import { matching } from './conditions.ts';
import { type Database, type Sql, secondsAhead } from './database.ts';

const LEASE_SECONDS = 5;
const RENEW_MS = 1000;
const FOREIGN_KEY_VIOLATION = '23503';

/**
 * Whoever writes or deletes a signature's files holds the claim on it, so the fleet renders a job once, and a
 * deletion never takes a file that has just been made again. Claims hang on a lease: a row that its holder renews,
 * which needs no connection in between. When the holder dies, the lease lapses; a purge revokes it.
 */
export class Leases {
  readonly #db: Database;
  readonly #faults: Faults;
  readonly #open = new Map<string, Lease>();

  constructor(db: Database, faults: Faults) {
    this.#db = db;
    this.#faults = faults;
  }

  /** Costs nothing until the first claim. `source` lets a purge find it. */
  open(source: string | null): Lease {
    const lease: Lease = new Lease(this.#db, this.#faults, source, () => this.#open.delete(lease.token));
    this.#open.set(lease.token, lease);
    return lease;
  }

  async isClaimed(signature: string): Promise<boolean> {
    await this.dropLapsed();
    return (
      (await this.#db.query(sql`select from ${this.#db.table('claims')} where signature = ${signature}`)).length > 0
    );
  }

  /** Frees the claims of holders that have died. */
  async dropLapsed(): Promise<void> {
    const leases = this.#db.table('leases');
    await this.#db.query(sql`
      delete from ${leases}
      where token = any(array(select token from ${leases} where expires_at <= now() for update skip locked))`);
  }

  /** Makes sure that no render now in flight for these results is recorded. */
  async revoke(selector: Selector): Promise<void> {
    const concerned =
      'signature' in selector
        ? sql`token in (select lease from ${this.#db.table('claims')} where ${matching(selector)})`
        : matching(selector);
    const revoked = await this.#db.query(sql<{ token: string }>`
      delete from ${this.#db.table('leases')} where source is not null and ${concerned} returning token`);
    for (const { token } of revoked) this.#open.get(token)?.markLost();
  }

  /** Lets other nodes take over at once, rather than when the leases lapse. */
  async releaseAll(): Promise<void> {
    await Promise.all([...this.#open.values()].map((lease) => lease.release()));
  }
}

export class Lease {
  readonly token = randomUUID();
  readonly #db: Database;
  readonly #faults: Faults;
  readonly #leases: Sql;
  readonly #source: string | null;
  readonly #onReleased: () => void;
  readonly #claimed = new Set<string>();
  #taken: Promise<unknown> | undefined;
  #stopRenewing: (() => Promise<void>) | undefined;
  #isLost = false;

  constructor(db: Database, faults: Faults, source: string | null, onReleased: () => void) {
    this.#db = db;
    this.#faults = faults;
    this.#leases = db.table('leases');
    this.#source = source;
    this.#onReleased = onReleased;
  }

  /** As far as this process knows. Only Postgres can be sure. */
  get isLost(): boolean {
    return this.#isLost;
  }

  markLost(): void {
    this.#isLost = true;
  }

  /** Gives the signatures that are now ours: none if the lease is lost. */
  async claim(signatures: string[]): Promise<Set<string>> {
    for (const signature of signatures) this.#claimed.add(signature);
    // Sorted, so that two claims that overlap cannot deadlock.
    const claim = sql<{ signature: string }>`
      insert into ${this.#db.table('claims')} (signature, lease)
      select unnest(${[...new Set(signatures)].sort()}::text[]), ${this.token}
      on conflict (signature) do update set lease = excluded.lease where claims.lease = excluded.lease
      returning signature`;
    try {
      const granted = await (this.#taken ? this.#taken.then(() => this.#db.query(claim)) : this.#takeWith(claim));
      return new Set(granted.map(({ signature }) => signature));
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

  /** Never fails: a lease that cannot be deleted lapses. So does one with no claims left, which saves a statement. */
  async release(): Promise<void> {
    this.markLost();
    void this.#stopRenewing?.();
    if (this.#claimed.size > 0) {
      await this.#taken?.catch(ignore); // `claim` has passed that failure on
      await this.#faults.survive(
        'leases',
        this.#db.query(sql`delete from ${this.#leases} where token = ${this.token}`),
      );
    }
    this.#onReleased();
  }

  /** The lease is taken by the same statement as its first claim. */
  #takeWith<Row>(claim: RawBuilder<Row>): Promise<Row[]> {
    const granted = this.#db.query(sql<Row>`
      with lease as (insert into ${this.#leases} values (${this.token}, ${this.#source}, ${secondsAhead(LEASE_SECONDS)}))
      ${claim}`);
    this.#taken = granted;
    this.#stopRenewing = repeat(RENEW_MS, () => this.#faults.survive('leases', this.#renew()));
    return granted;
  }

  async #renew(): Promise<void> {
    const renewed = await this.#db.query(sql`
      update ${this.#leases} set expires_at = ${secondsAhead(LEASE_SECONDS)} where token = ${this.token} returning 1`);
    if (renewed.length === 0) this.markLost();
  }
}
