// A balancer in memory that holds the pipeline to its invariants. Its plugins never start, so it has no socket.
import assert from 'node:assert/strict';
import { logTo } from '../../platform/log.ts';
import { catalogue } from '../../plugins/built-in.ts';
import type { ConfigInput } from '../../runtime/config/define.ts';
import { type Resolved, resolveConfig } from '../../runtime/config/resolve.ts';
import type { Control } from '../../runtime/control/control.ts';
import { prepare } from '../../runtime/control/prepare.ts';
import { Simulation } from '../../runtime/offline/simulation.ts';
import { Shadow } from './shadow.ts';

const ETHERNET_TYPE = 12;
const TAG_TYPES = [0x8100, 0x88a8];

/** A frame that leaves is IP, says its own length rightly, and fits the MTU. */
function checkFrame(frame: Buffer, mtu: number): void {
  let at = ETHERNET_TYPE;
  while (TAG_TYPES.includes(frame.readUInt16BE(at))) at += 4;
  const packet = frame.subarray(at + 2);
  const family = packet[0] >> 4;
  assert.equal(frame.readUInt16BE(at), family === 4 ? 0x0800 : 0x86dd, 'a frame has the wrong EtherType');
  const length = family === 4 ? packet.readUInt16BE(2) : 40 + packet.readUInt16BE(4);
  assert.equal(packet.length, length, 'a frame is not as long as its IP header says');
  assert.ok(length <= mtu, 'a packet is past the MTU');
}

export class Balancer {
  readonly control: Control;
  readonly simulation: Simulation;
  readonly warnings: string[] = [];
  private readonly errors: string[] = [];
  private readonly shadow: Shadow;

  /** With a `file`, it takes itself for a live one whose config lies there. */
  constructor(
    config: ConfigInput,
    private readonly file?: string,
  ) {
    const log = logTo((level, message) => {
      if (level === 'error') this.errors.push(message);
      if (level === 'warn') this.warnings.push(message);
    });
    this.control = prepare(() => this.resolve(config), { log, live: file !== undefined }).control;
    this.simulation = new Simulation(this.control, (frame) => {
      // Nothing of an earlier packet may leave.
      this.shadow.read(frame.byteOffset, frame.length);
      checkFrame(frame, config.mtu === undefined ? 1500 : Number(config.mtu));
    });
    this.shadow = new Shadow(this.simulation.pool);
  }

  async reload(config: ConfigInput): Promise<void> {
    await this.control.reconfigure(this.resolve(config));
  }

  send(frames: readonly Buffer[], thread = 0): void {
    this.simulation.receive(
      frames.map((frame) => ({ frame })),
      thread,
    );
  }

  advance(milliseconds: number): void {
    this.simulation.time += milliseconds;
    this.simulation.tick();
  }

  /** Call it once plugins have had the time to let go of all that they hold. */
  check(): void {
    assert.ok(this.errors.length === 0, this.errors.join('\n'));
    const { descriptions, memory } = this.control.threads;
    let unaccounted = 0;
    for (const [thread, { counters }] of descriptions.entries()) {
      for (const { plugin, kind, name, index } of counters) {
        const count = memory[thread].counters[index];
        if (name === 'plugin-error') assert.equal(count, 0, 'a packet was dropped as plugin-error');
        if (kind === 'drop' || (plugin === 'core' && name === 'sent')) unaccounted -= count;
        else if (plugin === 'core' && (name === 'received' || name === 'emitted')) unaccounted += count;
      }
    }
    assert.equal(unaccounted, 0, `${unaccounted} packets were neither sent nor dropped`);
    assert.equal(this.shadow.lent, 0, `${this.shadow.lent} buffers were not returned`);
  }

  private resolve(data: ConfigInput): Resolved {
    return resolveConfig({ file: this.file ?? 'config', data }, { catalogue });
  }
}
