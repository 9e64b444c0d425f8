import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

/** These take longest, so the run is shortest if they start first. */
const LONGEST = /package|slow|tasks|memcached\.test|masters|parameters|dragonfly|recipes|epochs|property/;

/**
 * By `--mode`. Plain `npm test` leaves out the package tests, which install from the registry, and the `.slow` ones, which
 * kill or build whole processes, run several of them, or drive a browser through many pages. `.ci/run` uses `all`. Next.js alone takes minutes.
 */
const EXCLUDED = { package: [], all: ['test/package/next.test.ts'] };

class LongestFirst extends BaseSequencer {
  async sort(files) {
    const isLong = ({ moduleId }) => Number(LONGEST.test(moduleId.split('/test/').at(-1)));
    return (await super.sort(files)).toSorted((a, b) => isLong(b) - isLong(a));
  }
}

export default defineConfig(({ mode }) => ({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: EXCLUDED[mode] ?? ['test/package/**', '**/*.slow.test.ts'],
    // Node loads the build as it would for a user, with no transform in between.
    server: { deps: { external: [/\/dist\//] } },
    globalSetup: 'test/support/global-setup.ts',
    setupFiles: 'test/support/setup.ts',
    sequence: process.argv.some((word) => word.includes('shuffle')) ? {} : { sequencer: LongestFirst },
    maxWorkers: 4,
    // Less time on collecting garbage, and on optimising code that the next file will not run.
    execArgv: [
      '--min-semi-space-size=64',
      '--max-semi-space-size=64',
      '--heap-growing-percent=300',
      '--no-turbo-inlining',
    ],
    isolate: false,
    testTimeout: 180_000,
    hookTimeout: 180_000,
    expect: { requireAssertions: true, poll: { timeout: 40_000, interval: 40 } },
  },
}));
