// Lists every name of a built checkout that a user may rely on, one to a line.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { jsonOfPlugins } from '../../plugin-folders.ts';
import { metricsManual } from './markdown.ts';
import { exportsIn } from './recorded-api.ts';
import { RELEASE, startSite } from './release.ts';

/** Exports, the members of each type that they reach, and the values of enums. */
function namesInReport(report: string): string[] {
  const exported = exportsIn(report);
  const blocks = [...report.matchAll(/^(interface|class|enum|const) (\w+)([^\n]*)\{\n(.*?)^\}/gms)];
  const membersOf = (wanted: string): string[] =>
    blocks
      .filter(([, , name]) => name === wanted)
      .flatMap(([, kind, , head, body]) => [
        ...(body.match(kind === 'enum' ? /\w+ = -?\d+/g : /(?<=^ {4}(?:readonly )?)\w+(?=\??[:(<])/gm) ?? []),
        ...(/ extends ([^>]*) $/.exec(head)?.[1].match(/\w+/g).flatMap(membersOf) ?? []),
      ]);
  // A constant that is not exported, such as a schema, shows only in the config's keys.
  const owners = blocks.filter(
    ([, kind, name]) => kind !== 'const' || exported.some((one) => one.name === name),
  );
  return [
    ...exported.map(({ entry, name }) => `export ${entry} ${name}`),
    ...owners.flatMap(([, , name]) => membersOf(name).map((member) => `member ${name}.${member}`)),
  ];
}

/** Keys and the words that they take. Where `use` or `type` says what an object is, the path has that word. */
function namesInSchema(schema): string[] {
  const visit = (node, path: string): string[] => {
    if (typeof node !== 'object') return [];
    if (node.$ref)
      return visit(
        node.$ref
          .split('/')
          .slice(1)
          .reduce((inner, step) => inner[step], schema),
        path,
      );
    const properties = Object.entries(node.properties ?? {});
    const tag = node.properties?.use ?? node.properties?.type;
    const here = tag ? `${path}(${tag.anyOf[0].enum[0]})` : path;
    return [
      ...(node.enum ?? []).map((word) => `value ${path} ${word}`),
      ...properties.flatMap(([key, inner]) => [`key ${here}.${key}`, ...visit(inner, `${here}.${key}`)]),
      ...[node.items, ...(node.anyOf ?? node.oneOf ?? []), ...(node.allOf ?? [])].flatMap((inner) =>
        visit(inner, path),
      ),
      ...visit(node.additionalProperties, `${path}.*`),
    ];
  };
  // A shard's plugins and port are those of the top level over again.
  return visit(schema, '').map((line) => line.replace(/ \.(shards\.\*\.(?=(plugins|port|disable).))?/, ' '));
}

/** Takes commander's tree in place of running it. One `--help` for each command would take far longer. */
const PRINT_COMMANDS = `
  import { Command } from 'commander';
  const linesOf = (command, words) => [
    'command ' + words,
    ...command.options.flatMap(({ long, short }) => [long, short]).filter(Boolean).map((flag) => 'flag ' + words + ' ' + flag),
    ...command.commands.flatMap((inner) => linesOf(inner, words + ' ' + inner.name())),
  ];
  Command.prototype.parseAsync = async function () { console.log(linesOf(this, this.name()).join('\\n')); };
  await import('./dist/maglev.js');`;

function namesOfCommands(root: string): string[] {
  const options = { cwd: root, encoding: 'utf8' } as const;
  return execFileSync(process.execPath, ['--input-type=module', '-e', PRINT_COMMANDS], options)
    .trim()
    .split('\n');
}

/** The routes and metrics of a balancer that runs every plugin. */
async function namesServed(root: string): Promise<string[]> {
  const site = await startSite(RELEASE, root);
  const config = JSON.parse(site.read('everything.config.json'));
  for (const [use, { options, vip }] of Object.entries(jsonOfPlugins('dev/test/release/everything.json'))) {
    config.plugins.push({ use, options });
    Object.assign(config.vips.www, vip);
  }
  writeFileSync(site.path('whole.json'), JSON.stringify(config));
  await site.run('whole.json');
  const [description, metrics] = await Promise.all(['/api/openapi.json', '/metrics'].map(site.get));
  const routes = Object.entries(JSON.parse(description).paths).flatMap(([path, methods]) =>
    Object.entries(methods).flatMap(([method, { parameters = [] }]) =>
      ['', ...parameters.map(({ name }) => `?${name}`)].map(
        (query) => `route ${method.toUpperCase()} ${path}${query}`,
      ),
    ),
  );
  const labels = [...metrics.matchAll(/^(\w+)\{(.*)\}/gm)].flatMap(([, name, pairs]) =>
    [...pairs.matchAll(/(\w+)="(.*?)"/g)].map(
      ([, label, value]) => `label ${name} ${label === 'reason' ? `reason=${value}` : label}`,
    ),
  );
  return [...routes, ...labels, ...metrics.match(/(?<=^# TYPE )\w+/gm).map((name) => `metric ${name}`)];
}

export async function publicNamesOf(root: string): Promise<string[]> {
  const read = (file: string) => readFileSync(join(root, file), 'utf8');
  const names = [
    ...namesInReport(read('api-report.txt')),
    ...namesInSchema(JSON.parse(read('dist/schema.json'))),
    ...namesOfCommands(root),
    ...(await namesServed(root)),
    // A few metrics show only with a real switch. Another test holds these pages to the code.
    ...metricsManual()
      .match(/(?<=^\|[^|]*`)maglev_\w+(?=`)/gm)
      .map((name) => `metric ${name}`),
  ];
  return [...new Set(names)].sort();
}
