const MAX_COUNT = 255;
const SLOTS = 2 ** 18;
/** All counts are halved after this many reads, or this long, so that what was popular once can be displaced. */
const AGE_AFTER = { reads: 200_000, ms: 10 * 60_000 };

/** Roughly how often each result has been read of late, in a fixed amount of memory. Two may share a count. */
export class Popularity {
  readonly #counts = new Uint8Array(SLOTS);
  #reads = 0;
  #agedAt = performance.now();

  of(signature: string): number {
    return this.#counts[slotOf(signature)] ?? 0;
  }

  increment(signature: string, now: number): void {
    this.#counts[slotOf(signature)] = Math.min(MAX_COUNT, this.of(signature) + 1);
    this.#reads += 1;
    if (this.#reads < AGE_AFTER.reads && now - this.#agedAt < AGE_AFTER.ms) return;
    this.#counts.set(this.#counts.map((count) => count >> 1));
    [this.#reads, this.#agedAt] = [0, now];
  }

  forget(signature: string): void {
    this.#counts[slotOf(signature)] = 0;
  }
}

/** A signature is a hash already. */
function slotOf(signature: string): number {
  return Number.parseInt(signature.slice(-5), 16) % SLOTS;
}
