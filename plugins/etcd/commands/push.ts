import { isDeepStrictEqual } from 'node:util';
import { Command, Option } from 'commander';
import type { Config } from '../../../core/config/model.ts';
import { schemas } from '../../../core/config/values.ts';
import { UserError } from '../../../platform/errors.ts';
import { oneLine } from '../../../platform/wording.ts';
import type { Accepted } from '../../admin/api.ts';
import { EtcdClient } from '../client.ts';
import { DEFAULT_KEY, type EtcdOptions, locateEtcdFiles, optionsSchema } from '../options.ts';
import { pack } from '../value.ts';
import { fingerprintOf } from '../../../runtime/config/fingerprint.ts';
import { fleetPartOf, withFleetPart } from '../../../runtime/config/fleet.ts';
import { fileError } from '../../../runtime/config/problems.ts';
import { type AdminFlags, adminClient, withAdminOptions } from '../../admin/commands/client.ts';
import { configArgument, jsonOption, listOf, parseName, shardOption } from '../../../cli/options.ts';
import { CHANGE_MILLISECONDS, describeAccepted } from '../../admin/commands/reload.ts';
import { printResult } from '../../../cli/result.ts';

interface Flags extends AdminFlags {
  readonly etcd?: string[];
  readonly key?: string;
  readonly json?: boolean;
}

interface Written {
  readonly key: string;
  readonly revision: number;
  readonly fingerprint: string;
}

/** Validates every shard, both as written and as the JSON that balancers will get. */
async function readFleetPart(
  path: string | undefined,
  shard?: string,
): Promise<{ text: string; config: Config }> {
  const { prepareShards, readSource, resolveSource } = await import('../../load.ts');
  const source = await readSource(path);
  const [config] = Array.from(prepareShards(source, shard), (control) => control.config);
  const text = `${JSON.stringify(fleetPartOf(source.data))}\n`;
  const data = withFleetPart(source.data, JSON.parse(text));
  const back = resolveSource({ file: `${source.file} as JSON`, data }, shard).config;
  if (!isDeepStrictEqual([back.pools, back.vips], [config.pools, config.vips])) {
    throw fileError(source.file, 'its pools or VIPs hold a value that JSON cannot. Use plain data');
  }
  return { text, config };
}

function etcdOptions(config: Config, flags: Flags): EtcdOptions {
  const { plugins, file } = config;
  const own = plugins.find(({ definition }) => definition.name === 'etcd')?.options as
    | EtcdOptions
    | undefined;
  const endpoints = flags.etcd ?? own?.endpoints;
  if (!endpoints) throw new UserError(`${file} has no etcd plugin. Add one, or give --etcd or --admin`);
  const options = own ? locateEtcdFiles(config, own) : optionsSchema.parse({ endpoints });
  return { ...options, endpoints, key: flags.key ?? options.key };
}

async function pushToEtcd(path: string | undefined, flags: Flags): Promise<Written> {
  const { text, config } = await readFleetPart(path, flags.shard);
  const options = etcdOptions(config, flags);
  const revision = await new EtcdClient(options).put(pack(text));
  return { key: options.key, revision, fingerprint: await fingerprintOf(config) };
}

async function pushToBalancer(path: string | undefined, flags: Flags): Promise<Accepted> {
  const { text, config } = await readFleetPart(path, flags.shard);
  const client = await adminClient({ ...flags, config: config.file });
  return client.json('PUT', '/api/config', { body: JSON.parse(text), timeout: CHANGE_MILLISECONDS });
}

export const pushCommand: Command = withAdminOptions(new Command('push'), { config: false })
  .summary("validate a config, and write it to a fleet's key in etcd")
  .description(
    "Validate a config, and write its pools, VIPs, prefix groups and hash seed to etcd. With --admin it gives them to one balancer instead. Each machine keeps its own file's port, CPUs, sources and plugins.",
  )
  .addArgument(configArgument())
  .addOption(
    new Option('--etcd <urls>', "etcd's endpoints, with commas between (default: the config's)")
      .argParser(listOf(schemas.url))
      .conflicts('admin'),
  )
  .addOption(
    new Option('--key <key>', `the key (default: the config's, or ${DEFAULT_KEY})`)
      .argParser(parseName)
      .conflicts('admin'),
  )
  .addOption(shardOption())
  .addOption(jsonOption())
  .action(async (path: string | undefined, flags: Flags): Promise<void> => {
    if (flags.admin !== undefined)
      return void (await printResult(flags, pushToBalancer(path, flags), describeAccepted));
    await printResult(
      flags,
      pushToEtcd(path, flags),
      ({ key, revision, fingerprint }) =>
        `${oneLine(key)} is at revision ${revision}, with the fingerprint ${fingerprint}\n`,
    );
  });
