// The import rules. "npm run lint" holds the code to them, and they count imports of types too.
// This parser cannot tell those from others, so Biome's noImportCycles finds the circles inside a folder.

/** From the top down. A folder imports only those after it. */
const LAYERS = ['dev', 'cli', 'lab', 'plugins', 'testing', 'runtime', 'core', 'platform'];
const IN_A_LAYER = `^(${LAYERS.join('|')})/`;
/** Tests, their fixtures, and a plugin's own end-to-end tests, benchmarks and fuzz targets. */
const NOT_SHIPPED = '\\.test\\.ts$|(^|[/-])fixtures\\.ts$|^dev/|^plugins/[^/]+/dev/';
/** The modules of Node that the core may use. None of them opens a socket, a file or a thread. */
const WITHOUT_IO = '^(async_hooks|perf_hooks|timers/promises|util)$';
/** A built-in plugin's folder. Its name is `$1`. */
const PLUGIN = '^plugins/([^/]+)/';
/** The core is left out, since its types are one whole: a config holds plugins, and a plugin reads a config. */
const PART = '^(plugins|runtime|platform)/[^/]+$';
/** The package's own name is left unresolved, so that a rule can tell it from a path to the same file. */
const OWN_NAME = '^maglev-lb(/|$)';

const forbid = (name, comment, from, to) => ({ name, comment, severity: 'error', from, to });

export default {
  forbidden: [
    ...LAYERS.slice(1).map((folder, above) =>
      forbid(
        `${folder}-imports-only-below`,
        `The order is ${LAYERS.join(', ')}. Move what is shared down, or have the upper folder pass it in.`,
        { path: `^${folder}/` },
        { path: `^(${LAYERS.slice(0, above + 1).join('|')})/` },
      ),
    ),
    forbid(
      'entry-points-sit-on-top',
      'Below the plugins, import the file that defines the name.',
      { path: '^(testing|runtime|core|platform)/' },
      { path: [OWN_NAME, '^index\\.ts$'] },
    ),
    forbid(
      'product-imports-no-test',
      'Move what the product needs out of the test or development file.',
      {},
      { path: NOT_SHIPPED },
    ),
    {
      ...forbid(
        'no-circle-of-folders',
        'Move what both need down. A plugin that offers a service exports a key, and knows none of its users.',
        { path: PART },
        { path: PART, circular: true },
      ),
      scope: 'folder',
    },
    forbid(
      'core-has-no-io',
      'Have the runtime do the I/O, and hand the core an interface.',
      { path: '^core/' },
      { dependencyTypes: ['core'], pathNot: WITHOUT_IO },
    ),
    forbid(
      'core-reaches-no-io',
      'Use only the parts of the platform that do no I/O.',
      { path: '^core/' },
      // platform/address.ts takes isIPv4 and isIPv6 from node:net.
      {
        reachable: true,
        pathNot: [IN_A_LAYER, WITHOUT_IO, '^net$', 'node_modules/(ipaddr\\.js|tapable|zod)/'],
      },
    ),
    forbid(
      'built-ins-have-no-privilege',
      "Import maglev-lb, maglev-lb/linux or another plugin's index.ts, as an outside plugin would.",
      { path: PLUGIN },
      {
        path: [IN_A_LAYER, OWN_NAME, '^index\\.ts$'],
        pathNot: ['^plugins/$1/', '^plugins/[^/]+/index\\.ts$', '^maglev-lb(/linux)?$'],
      },
    ),
    forbid(
      'admin-and-telemetry-know-no-plugin',
      'Have the other plugin declare its status, metrics or routes.',
      { path: '^plugins/(admin|telemetry)/' },
      { path: PLUGIN, pathNot: '^plugins/$1/' },
    ),
    forbid(
      'removable-plugins',
      'Deleting the folder and its line in the catalogue must leave a product that builds.',
      { path: '^(plugins/[^/]+|[^/]+)', pathNot: '^plugins/catalogue\\.ts$' },
      { path: '^plugins/(etcd|offload|tracer)/', pathNot: '^$1/' },
    ),
    forbid(
      'plugins-come-from-the-catalogue',
      'Give the plugin a command, a doctor check or a lab part of its own.',
      { path: '^(cli|lab)/' },
      { path: PLUGIN },
    ),
    forbid(
      'no-unknown-module',
      'No rule can judge an import that is not found.',
      {},
      { couldNotResolve: true, pathNot: OWN_NAME },
    ),
  ],
  options: {
    // TypeScript 7 has no API to parse with.
    parser: 'swc',
    doNotFollow: { path: ['node_modules', NOT_SHIPPED] },
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'node', 'default'] },
  },
};
