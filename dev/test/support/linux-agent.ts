// Runs on a test host, and calls the functions that linux-remote.ts sends it.
import { execFileSync } from 'node:child_process';
import dgram from 'node:dgram';
import { once } from 'node:events';
import net from 'node:net';
import * as address from '../../../platform/address.ts';
import * as endpoint from '../../../platform/linux/endpoint.ts';
import * as interfaces from '../../../platform/linux/interfaces.ts';
import { KernelGuard } from '../../../platform/linux/kernel-guard.ts';
import { NextHops } from '../../../platform/linux/next-hops.ts';
import * as socket from '../../../platform/linux/socket.ts';
import * as system from '../../../platform/linux/system.ts';
import * as tun from '../../../platform/linux/tun.ts';
import { logTo } from '../../../platform/log.ts';

const warnings: string[] = [];
const log = logTo((level, message) => level === 'warn' && warnings.push(message));

/** What each function gets as its first argument. It may keep its own things here too. */
const scope = {
  ...address,
  ...endpoint,
  ...interfaces,
  ...socket,
  ...system,
  ...tun,
  KernelGuard,
  NextHops,
  dgram,
  execFileSync,
  net,
  once,
  log,
  warnings,
};

process.on('message', async ({ id, source, args }) => {
  try {
    process.send({ id, value: await new Function(`return ${source}`)()(scope, ...args) });
  } catch (error) {
    process.send({ id, error: { message: error.message, name: error.name, code: error.code } });
  }
});
