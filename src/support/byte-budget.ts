import type { Budgets, Level } from './budgets.ts';

/** Something that is sure to end, such as a response. */
export interface Lifetime {
  readonly isOver: boolean;
  /** Calls `listener` once, also if it is over already, and never before this returns. */
  onOver(listener: () => void): void;
}

/** One holder's part of a budget. It starts empty. */
export interface Share {
  /** False, with nothing changed, if there is no room to grow or the share's lifetime is over. */
  resize(bytes: number): boolean;
}

/** Bytes that many holders share. Nobody waits for them: what does not fit is refused, which is a fault. */
export class ByteBudget {
  readonly #name: string;
  readonly #budgets: Budgets;
  readonly #level: Level;

  constructor(name: string, limit: number, budgets: Budgets) {
    this.#name = name;
    this.#budgets = budgets;
    this.#level = { used: 0, limit, returns: 0 };
    budgets.watch(name, () => this.#level);
  }

  /** The share is returned when `lifetime` is over. */
  shareFor(lifetime: Lifetime): Share {
    let held = 0;
    const resize = (bytes: number): boolean => {
      if (!this.#change(held, bytes)) return false;
      held = bytes;
      return true;
    };
    lifetime.onOver(() => resize(0));
    return { resize: (bytes) => !lifetime.isOver && resize(bytes) };
  }

  /** Holds `bytes` while `work` runs. Undefined if there is no room, and then it does not run. */
  async during<T>(bytes: number, work: () => Promise<T>): Promise<T | undefined> {
    if (!this.#change(0, bytes)) return undefined;
    try {
      return await work();
    } finally {
      this.#change(bytes, 0);
    }
  }

  /** A holder that is alone may pass the limit, or a large picture would never fit. */
  #change(from: number, to: number): boolean {
    const level = this.#level;
    const others = level.used - from;
    if (to > from && others > 0 && others + to > level.limit) {
      this.#budgets.reportRefusal(this.#name);
      return false;
    }
    level.used = others + to;
    if (to < from) level.returns += 1;
    return true;
  }
}
