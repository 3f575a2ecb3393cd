// Runs on a test host, and calls the functions that linux-remote.ts sends it.
import { execFileSync } from 'node:child_process';
import dgram from 'node:dgram';
import { once } from 'node:events';
import net from 'node:net';
import * as address from '../../core/address.ts';
import { logTo } from '../../core/log.ts';
import * as endpoint from '../../linux/endpoint.ts';
import * as interfaces from '../../linux/interfaces.ts';
import { KernelGuard } from '../../linux/kernel-guard.ts';
import { NextHops } from '../../linux/next-hops.ts';
import * as socket from '../../linux/socket.ts';
import * as system from '../../linux/system.ts';
import * as tun from '../../linux/tun.ts';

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
