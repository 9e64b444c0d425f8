/** A place in the log. */
export interface Cursor {
  /**
   * Names the server process and the table's file. It changes with a failover, a restore or a restart, any of which
   * can lose rows without a word in the log. So copies from another history are never believed.
   */
  epoch: string;
  /** Says which transactions had committed. A serial number would not do, because they commit out of order. */
  snapshot: string;
  /**
   * The age of the snapshot at which the subscriber started over. It has heard of nothing earlier, so it believes only
   * copies that were read from Postgres since. That spares it the replay of a log that may be long.
   */
  lowWaterMark: number;
}

/** How many transactions had ended. Of two snapshots in one history, the one with more is the later. */
export function sequenceOf(snapshot: string): number {
  const [, next, running] = snapshot.split(':');
  return Number(next) - (running ? running.split(',').length : 0);
}

/** Something that holds copies of entries. */
export interface Subscriber {
  readonly name: string;
  /** How far it has been told. Rejects while it is unreachable. */
  cursor(): Promise<Cursor | undefined>;
  /** Stops using all its copies. */
  reset(): void;
  forget(signatures: string[]): Promise<void>;
  advance(cursor: Cursor): void;
}

/** Follows the log for copies that are kept in this process. */
export function localSubscriber(copies: { forget(signatures: string[]): void; clear(): void }): Subscriber {
  let cursor: Cursor | undefined;
  return {
    name: 'this process',
    cursor: async () => cursor,
    reset: () => copies.clear(),
    forget: async (signatures) => copies.forget(signatures),
    advance(next) {
      cursor = next;
    },
  };
}
