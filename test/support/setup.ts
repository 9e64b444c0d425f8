import fc from 'fast-check';
import { afterAll, afterEach } from 'vitest';
import { perFile, perTest } from './cleanup.ts';

fc.configureGlobal({ seed: 20261220, numRuns: 300 });
afterEach(() => perTest.run());
afterAll(() => perFile.run());
