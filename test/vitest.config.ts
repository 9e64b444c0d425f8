import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

/** These spend most of their time waiting, so the run is shortest if they start first. */
const LONGEST = /package|slow|tasks|nodes/;

/**
 * By `--mode`. Plain `npm test` leaves out the package tests, which install from the registry, and the `.slow` ones, which
 * kill or build whole processes. `.ci/run` uses `all`. Next.js alone takes minutes.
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
    // A larger young generation, so that the workers collect garbage less often.
    execArgv: ['--max-semi-space-size=64'],
    isolate: false,
    testTimeout: 180_000,
    hookTimeout: 180_000,
    expect: { requireAssertions: true, poll: { timeout: 40_000, interval: 40 } },
  },
}));
