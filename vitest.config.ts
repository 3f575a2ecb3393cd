import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

/** Plugins import the package by its name. In tests that means the sources. */
export const alias = {
  'maglev-lb/linux': source('platform/linux/index.ts'),
  'maglev-lb/plugins': source('plugins/catalogue.ts'),
  'maglev-lb/testing': source('plugins/kit.ts'),
  'maglev-lb': source('runtime/api.ts'),
};

// Node 20 spends 0.15 s on these at every start, and the tests start it hundreds of times. Only npm needs them.
process.env.REGISTRY_CA_CERTS ??= process.env.NODE_EXTRA_CA_CERTS ?? '';
delete process.env.NODE_EXTRA_CA_CERTS;

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          name: 'unit',
          alias,
          include: ['**/*.test.ts'],
          exclude: ['dev/test', 'plugins/*/dev', 'node_modules'],
          testTimeout: 30_000,
        },
      },
      {
        test: {
          name: 'end-to-end',
          alias,
          include: ['dev/test/**/*.test.ts', 'plugins/*/dev/**/*.test.ts'],
          exclude: ['dev/test/nic'],
          testTimeout: 120_000,
          hookTimeout: 120_000,
        },
      },
    ],
    // Many tests wait for a timer or a peer, so a third worker keeps two cores busy.
    maxWorkers: 3,
  },
});
