import fc from 'fast-check';
import { afterAll, afterEach } from 'vitest';
import { perFile, perTest } from './cleanup.ts';
import { installClock } from './clock.ts';

installClock();
fc.configureGlobal({ seed: 20261220, numRuns: 300 });
afterEach(() => perTest.run());
afterAll(() => perFile.run());

// lru-cache makes its arrays with `Array.from({ length: max })`, which is half the cost of a node's start.
// This file runs again for each test file, in the same process.
if (Array.from.name === 'from') {
  const { from } = Array;
  Array.from = function quickFrom(items, ...rest) {
    const isOnlyLength =
      rest.length === 0 && items?.constructor === Object && Reflect.ownKeys(items).map(String).join() === 'length';
    if (isOnlyLength) return Array(items.length).fill(undefined);
    return from.call(this, items, ...rest);
  };
}
