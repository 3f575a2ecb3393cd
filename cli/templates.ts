// The files that `maglev init` writes.
import { API_VERSION } from '../core/plugin.ts';

export type ConfigFormat = 'ts' | 'yaml' | 'json';

export const SAMPLE_URL = 'http://203.0.113.10/';

const NOTES = {
  port: "'lab' builds a private network with every address below. On a server: { interface: 'eth0' }.",
  pools: 'Packets reach a backend in a GRE tunnel, and it answers the client directly.',
  checks: 'A backend that fails a check gets no flows.',
  vips: 'The services that clients connect to.',
  plugins: 'Connection tracking, the Maglev hash and health checks are on already. Add others here.',
};

const SCRIPT = `// \`maglev check\` validates this file. Every key: docs/reference/configuration.md in the maglev-lb package.
import { defineConfig } from 'maglev-lb';
// import { admin } from 'maglev-lb/plugins';

export default defineConfig({
  // ${NOTES.port}
  port: 'lab',

  // ${NOTES.pools}
  pools: {
    web: {
      backends: ['198.51.100.1', '198.51.100.2', '2001:db8:b::1'],
      // ${NOTES.checks}
      // checks: [{ type: 'http', port: 80, path: '/healthz' }],
    },
  },

  // ${NOTES.vips}
  vips: {
    www: { address: '203.0.113.10', port: 80, protocol: 'tcp', pools: ['web'] },
    www6: { address: '2001:db8:f::10', port: 80, protocol: 'tcp', pools: ['web'] },
  },

  // ${NOTES.plugins}
  // plugins: [admin({ listen: '127.0.0.1:9464' })],
});
`;

const YAML = `# \`maglev check\` validates this file. Every key: docs/reference/configuration.md in the maglev-lb package.

# ${NOTES.port}
port: lab

# ${NOTES.pools}
pools:
  web:
    backends: [198.51.100.1, 198.51.100.2, "2001:db8:b::1"]
    # ${NOTES.checks}
    # checks: [{ type: http, port: 80, path: /healthz }]

# ${NOTES.vips}
vips:
  www: { address: 203.0.113.10, port: 80, protocol: tcp, pools: [web] }
  www6: { address: "2001:db8:f::10", port: 80, protocol: tcp, pools: [web] }

# ${NOTES.plugins}
# plugins: [{ use: admin, options: { listen: "127.0.0.1:9464" } }]
`;

const DATA = {
  port: 'lab',
  pools: { web: { backends: ['198.51.100.1', '198.51.100.2', '2001:db8:b::1'] } },
  vips: {
    www: { address: '203.0.113.10', port: 80, protocol: 'tcp', pools: ['web'] },
    www6: { address: '2001:db8:f::10', port: 80, protocol: 'tcp', pools: ['web'] },
  },
};

function json(value: object): string {
  return `${JSON.stringify(value, undefined, 2)}\n`;
}

/** `schema` is the path of the JSON Schema, as the config's editor will look for it. */
export function configTemplate(format: ConfigFormat, schema: string): string {
  if (format === 'json') return json({ $schema: schema, ...DATA });
  return format === 'ts' ? SCRIPT : `# yaml-language-server: $schema=${schema}\n${YAML}`;
}

/** A plugin's files by name. `types` is where the package's types are, if an import would not find them. */
export function pluginTemplate(name: string, types: string | undefined): Record<string, string> {
  // The suffix keeps a name such as "default" from being a reserved word.
  const plugin = `${name.replace(/-(.)/g, (_, letter: string) => letter.toUpperCase())}Plugin`;
  const paths = types && { 'maglev-lb': [`${types}/index.d.ts`], 'maglev-lb/*': [`${types}/*/index.d.ts`] };
  return {
    'index.ts': `// Drops packets from low source ports, where reflection attacks come from. Make it your own:
// see docs/extend/writing-a-stage.md in the maglev-lb package.
import { definePlugin, Flag, schemas, z } from 'maglev-lb';

export const ${plugin} = definePlugin({
  name: '${name}',
  apiVersion: ${API_VERSION},
  options: z.object({ below: schemas.port.default(1024) }),

  // Runs once on each packet thread.
  forward(pipeline, { below }) {
    const lowPort = pipeline.dropReason('low-source-port');

    // Runs once a batch. Allocate nothing here.
    pipeline.hooks.classify.tap('${name}', (batch) => {
      for (let i = 0; i < batch.size; i++) {
        if (batch.flags[i] & Flag.portless) continue;
        if (batch.sourcePort[i] < below) batch.drop(i, lowPort);
      }
    });
  },
});

// For --plugin, which lets a JSON or YAML config use it by name.
export default ${plugin};
`,
    'index.test.ts': `import assert from 'node:assert/strict';
import { test } from 'node:test';
import { createRig, tcp } from 'maglev-lb/testing';
import config from './maglev.config.ts';

test('a low source port is dropped, and a high one is forwarded', async () => {
  const rig = await createRig(config);
  const [low, high] = rig.verdicts([
    tcp({ from: '192.0.2.1', to: '203.0.113.10', sourcePort: 123 }),
    tcp({ from: '192.0.2.1', to: '203.0.113.10', sourcePort: 40000 }),
  ]);
  assert.equal(low.reason, 'low-source-port');
  assert.equal(high.fate, 'sent');
  rig.stop();
});
`,
    'maglev.config.ts': `import { defineConfig } from 'maglev-lb';
import { ${plugin} } from './index.ts';

export default defineConfig({
  port: 'lab',
  pools: { web: { backends: ['198.51.100.1', '198.51.100.2'] } },
  vips: { www: { address: '203.0.113.10', port: 80, protocol: 'tcp', pools: ['web'] } },
  plugins: [${plugin}({ below: 1024 })],
});
`,
    'package.json': json({
      name: `maglev-plugin-${name}`,
      version: '0.1.0',
      type: 'module',
      exports: './index.ts',
      files: ['*.ts', '!*.test.ts', '!maglev.config.ts'],
      scripts: { test: 'maglev test' },
      // Optional, since the balancer that loads the plugin provides it.
      peerDependencies: { 'maglev-lb': '*' },
      peerDependenciesMeta: { 'maglev-lb': { optional: true } },
    }),
    'tsconfig.json': json({
      compilerOptions: {
        target: 'es2023',
        module: 'nodenext',
        strict: true,
        noEmit: true,
        allowImportingTsExtensions: true,
        skipLibCheck: true,
        paths,
      },
    }),
  };
}
