import { vi } from 'vitest';
import { EncoderProcesses } from '../../dist/src/render/encoder-processes.js';
import { runInPlace } from '../../dist/src/render/in-place-task.js';
import { perTest } from './cleanup.ts';

/**
 * Until the test ends, `optimize()` encodes in this process, as it does where no child can be started. A child takes longer
 * to start than a small picture takes to encode, and its low priority starves it beside other tests.
 */
export function encodeInProcess() {
  const run = vi.spyOn(EncoderProcesses.prototype, 'run').mockImplementation(runInPlace);
  perTest.add(() => run.mockRestore());
}
