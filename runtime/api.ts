// The public API. The plugins that ship with the package import nothing else from the core.
export { z } from 'zod';
export { type ConfigKey, configKey } from '../core/config/key.ts';
export { MAX_CONFIG_BYTES } from '../core/config/limits.ts';
export type {
  Backend,
  Config,
  KeyPath,
  Member,
  Pool,
  Problem,
  Protocol,
  Report,
  Vip,
} from '../core/config/model.ts';
export type { Build, Controller, Plan, PlannedPool, PlannedVip } from '../core/control/api.ts';
export { ControlStage } from '../core/control/stages.ts';
export { type Flows, flowHash, HashFields, hashBytes } from '../core/flow-hash.ts';
export type { Batch, Clock, Counter, DropReason, Gauge, Generation, Pipeline } from '../core/forward/api.ts';
export { Flag, Moment, NO_TUNNEL, NONE, Stage, Standing, Verdict } from '../core/forward/constants.ts';
export { defineKey, type Key } from '../core/key.ts';
export { definePlugin, type Plugin, type PluginFactory } from '../core/plugin.ts';
export { buildPrefixSet, type PrefixSet, prefixSetHas } from '../core/prefix-set.ts';
export {
  type Address,
  addressFromBytes,
  addressWords,
  type PortRange,
  type Prefix,
  parseAddress,
  parsePrefix,
  prefixContains,
} from '../platform/address.ts';
export { onesSum } from '../platform/checksum.ts';
export { failsGreChecksum, greHeaderBytes, mergeEcn } from '../platform/decapsulate.ts';
export { messageOf, UserError } from '../platform/errors.ts';
export { extensionBytes } from '../platform/extensions.ts';
export type { Log, LogFields } from '../platform/log.ts';
export { version } from '../platform/package-root.ts';
export {
  EtherType,
  FragmentBits,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  TcpFlag,
} from '../platform/wire.ts';
export * from './api/authors.ts';
export * from './api/commands.ts';
export * from './api/hosts.ts';
export * from './api/readings.ts';
export {
  type BackendKeys,
  type ConfigInput,
  defineConfig,
  type PoolKeys,
  type VipKeys,
} from './config/define.ts';
export { locateFiles, readNamedFile } from './config/named-file.ts';
export { formatPath } from './config/problems.ts';
export { attempt as validate } from './config/read.ts';
export { schemas } from './config/values.ts';
export { totalsOf } from './control/threads.ts';
export { type ConfigLoader, type ConfigOutcome, configLoader, portStatus } from './services.ts';
