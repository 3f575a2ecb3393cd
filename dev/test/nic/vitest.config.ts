import { defineConfig } from 'vitest/config';
import { alias } from '../../../vitest.config.ts';

// The machine is emulated, and one at a time keeps a processor busy. A limit only ends a test that has hung.
export default defineConfig({
  test: {
    alias,
    include: ['dev/test/nic/*.test.ts'],
    fileParallelism: false,
    testTimeout: 1_200_000,
    hookTimeout: 600_000,
    reporters: 'verbose',
  },
});
