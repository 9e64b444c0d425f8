// A clock that tests can move forward. vitest's fake timers would stop time, which real servers and sockets do not allow.

import { perTest } from './cleanup.ts';

const [realNow, realSetInterval, realClearInterval] = [performance.now.bind(performance), setInterval, clearInterval];
const intervals = new Map();
let skipped = 0;

export function installClock() {
  performance.now = () => realNow() + skipped;
  globalThis.setInterval = (callback, ms, ...args) => {
    const timer = realSetInterval(callback, ms, ...args);
    intervals.set(timer, { ms, run: () => callback(...args) });
    return timer;
  };
  globalThis.clearInterval = (timer) => {
    intervals.delete(timer);
    realClearInterval(timer);
  };
}

/**
 * Adds `ms` to `performance.now()`, and runs once each interval timer whose period is no longer than that. Timeouts and
 * dates are left alone, so nothing that is in flight misses its deadline.
 */
export function skipAhead(ms) {
  skipped += ms;
  for (const interval of [...intervals.values()]) if (interval.ms <= ms) interval.run();
}

/** Also adds `ms` to `Date.now()`, until the test ends. Postgres's clock stays behind. */
export function skipAheadWithDate(ms) {
  const { now } = Date;
  Date.now = () => now() + ms;
  perTest.add(() => Object.assign(Date, { now }));
  skipAhead(ms);
}

/** For `expect.poll`: skips `ms` ahead before each call of `look`. */
export const skipping = (ms, look) => () => {
  skipAhead(ms);
  return look();
};
