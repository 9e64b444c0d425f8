/** Bytes that many holders share. Nobody waits for them: what does not fit is refused. */
export class ByteBudget {
  readonly #maxBytes: number;
  #used = 0;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  /** `own` is what the caller has taken before. A holder that is alone may pass the budget, or a large picture would never fit. */
  take(bytes: number, own = 0): boolean {
    if (this.#used > own && this.#used + bytes > this.#maxBytes) return false;
    this.#used += bytes;
    return true;
  }

  giveBack(bytes: number): void {
    this.#used -= bytes;
  }
}
