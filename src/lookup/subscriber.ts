/** How far a subscriber has read the invalidation log. */
export interface Cursor {
  /**
   * Names the server process and the table's file. It changes with a failover, a restore or a restart, any of which
   * can lose rows without logging it. So copies from another epoch are never trusted.
   */
  epoch: string;
  /** Says which transactions had committed. A serial number would not do, because they commit out of order. */
  snapshot: string;
  /**
   * The sequence number at the subscriber's last reset. It has seen no earlier invalidation, so it trusts only copies
   * that were read from Postgres since. That spares it the replay of a log that may be long.
   */
  lowWaterMark: number;
}

/** A snapshot's sequence number: how many transactions had ended. Within one epoch, it orders snapshots. */
export function sequenceOf(snapshot: string): number {
  const [, next, running] = snapshot.split(':');
  return Number(next) - (running ? running.split(',').length : 0);
}

/** Something that holds copies of entries. */
export interface Subscriber {
  readonly name: string;
  /** Undefined before its first replay. Rejects while it is unreachable. */
  cursor(): Promise<Cursor | undefined>;
  /** Stops using all its copies. */
  reset(): void;
  forget(signatures: string[]): Promise<void>;
  advance(cursor: Cursor): void;
}

/** A subscriber for copies that are kept in this process. */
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
