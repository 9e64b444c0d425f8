import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { ThumbwellError } from '../errors.ts';
import type { Invalidations } from '../lookup/invalidations.ts';
import type { Leases } from '../lookup/postgres/leases.ts';
import type { Sources } from '../sources/sources.ts';
import { contentIn } from '../sources/version.ts';
import type { Faults } from '../support/faults.ts';
import { forEachAtOnce } from '../support/iterate.ts';
import type { Suspect, SweepQueries } from './sweep-queries.ts';

/** Every node reads the log each second. */
const HEARD_WITHIN_MS = 3000;
const LONGEST_ANSWER_MS = 300_000;
const POLL_MS = 100;
const CHECKS_AT_ONCE = 8;
const ANSWERING = '#answering-';

interface RollCallDeps {
  queries: SweepQueries;
  invalidations: Invalidations;
  leases: Leases;
  sources: Sources;
  faults: Faults;
}

/** During a deploy, nodes hold different files. So before a source is taken for gone, every running node is asked. */
export class RollCall {
  readonly #deps: RollCallDeps;

  constructor(deps: RollCallDeps) {
    this.#deps = deps;
  }

  /** From now on, this node answers. */
  join(): void {
    const { invalidations, faults } = this.#deps;
    invalidations.on(
      '#suspects',
      () => void faults.reportAndContinue('upkeep', this.#answer(), { place: 'roll call' }),
    );
  }

  /** Those that no node speaks for. Only one caller in the fleet may ask at a time. */
  async ask(suspects: Suspect[], signal: AbortSignal): Promise<Suspect[]> {
    const { queries, invalidations, leases } = this.#deps;
    if (suspects.length === 0) return [];
    await queries.setSuspects(suspects);
    await invalidations.announce('#suspects');
    await sleep(HEARD_WITHIN_MS, undefined, { signal });
    for (const end = Date.now() + LONGEST_ANSWER_MS; await leases.isClaimed(ANSWERING); ) {
      if (Date.now() > end) throw new ThumbwellError('storage_timeout', 'A node took too long to look for its sources');
      await sleep(POLL_MS, undefined, { signal });
    }
    const unclaimed = await queries.suspects();
    await queries.setSuspects([]);
    return unclaimed;
  }

  /** Those that this node has, or cannot look for because their place is failing or empty. */
  async heldHere(suspects: Suspect[]): Promise<Set<Suspect>> {
    const { sources } = this.#deps;
    const [held, roots] = [new Set<Suspect>(), new Map<string, Promise<void>>()];
    const isHere = async ({ source, content }: Suspect): Promise<boolean> => {
      const place = sources.locations.of(source);
      if (!place || 'web' in place) return false;
      if (!roots.has(place.name)) roots.set(place.name, sources.checkRootOf(source));
      await roots.get(place.name);
      if (!(await sources.find(source))) return false;
      return content === '' || contentIn((await sources.read(source)).version) === content;
    };
    await forEachAtOnce(suspects, CHECKS_AT_ONCE, async (suspect) => {
      if (await isHere(suspect).catch(() => true)) held.add(suspect);
    });
    return held;
  }

  /** Its claim tells the caller to wait. */
  async #answer(): Promise<void> {
    const { queries, leases } = this.#deps;
    const suspects = await queries.suspects();
    if (suspects.length === 0) return;
    await leases.ifAlone(ANSWERING + randomUUID(), async () =>
      queries.clearSuspects([...(await this.heldHere(suspects))]),
    );
  }
}
