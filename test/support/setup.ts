import fc from 'fast-check';
import { afterAll, afterEach } from 'vitest';
import { perFile, perTest } from './cleanup.ts';
import { installClock } from './clock.ts';

installClock();
// global-setup.ts set it for this worker, and not for the programs that it starts.
delete process.env.GLIBC_TUNABLES;
fc.configureGlobal({ seed: 20261220, numRuns: 300 });
afterEach(() => perTest.run());
afterAll(() => perFile.run());

// lru-cache fills arrays of `max` slots up front, which is half the cost of a node's start. It works as well with arrays
// that grow. This file runs again for each test file, in the same process.
if (Array.from.name === 'from') {
  const { from } = Array;
  Array.from = function lazyFrom(...args) {
    const isLargeAndBlank = args.length === 1 && args[0]?.constructor === Object && args[0].length >= 10_000;
    return isLargeAndBlank && /lru-cache/.test(new Error().stack.split('\n')[2]) ? [] : from.apply(this, args);
  };
}
