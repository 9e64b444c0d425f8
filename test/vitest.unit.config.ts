import { defineConfig } from 'vitest/config';
import whole from './vitest.config.ts';

/** The tests that need no server and no other program. */
export default defineConfig({
  test: {
    ...whole({ mode: 'test' }).test,
    include: ['test/job/*.test.ts', 'test/docs/layers.test.ts'],
    globalSetup: [],
  },
});
