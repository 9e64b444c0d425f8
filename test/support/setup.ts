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
