import { type CommandContext, type Config, oneLine, UserError } from 'maglev-lb';
import { type AdminFlags, connectAdmin, printAcceptedConfig } from '../../admin/index.ts';
import { EtcdClient } from '../client.ts';
import { type EtcdOptions, locateEtcdFiles, optionsSchema } from '../options.ts';
import { pack } from '../value.ts';

interface Flags extends AdminFlags {
  readonly etcd?: string[];
  readonly key?: string;
}

interface Written {
  readonly key: string;
  readonly revision: number;
  readonly fingerprint: string;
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

async function pushToEtcd(context: CommandContext, flags: Flags): Promise<Written> {
  const { json, config, fingerprint } = (await context.readConfig(context.args[0])).fleetPart(flags.shard);
  const options = etcdOptions(config, flags);
  const revision = await new EtcdClient(options).put(pack(json));
  return { key: options.key, revision, fingerprint: await fingerprint() };
}

function pushToBalancer(context: CommandContext, flags: Flags): Promise<void> {
  return printAcceptedConfig(context, async () => {
    const { json, config } = (await context.readConfig(context.args[0])).fleetPart(flags.shard);
    const client = await connectAdmin(context, { ...flags, config: config.file });
    return client.json('PUT', '/api/config', { body: JSON.parse(json) });
  });
}

export async function run(context: CommandContext, flags: Flags): Promise<void> {
  if (flags.admin !== undefined) return pushToBalancer(context, flags);
  await context.printResult(
    pushToEtcd(context, flags),
    ({ key, revision, fingerprint }) =>
      `${oneLine(key)} is at revision ${revision}, with the fingerprint ${fingerprint}\n`,
  );
}
