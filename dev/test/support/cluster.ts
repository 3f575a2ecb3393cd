// What the tests of a cluster share: a config with a probe in it, and ways to use the probe.
import type { LabBalancer } from '../../../lab/balancer.ts';
import { writeConfig } from '../lab-support.ts';

export const VIP = '203.0.113.10';
export const [A, B, C, D, E] = [1, 2, 3, 4, 5].map((n) => `198.51.100.${n}`);

/** These outlast the stalls of a loaded machine. A refused connection still fails the check at once. */
export const PATIENT_BFD = { interval: 1000, multiplier: 20 };
export const CHECK = { type: 'tcp', port: 80, interval: '200ms', timeout: '30s', rise: 1, fall: 2 };

export const FaultSignal = { hang: 'SIGWINCH', die: 'SIGURG' } as const;

/** Its `bgp` is written for a router that the lab does not have. */
export function writeClusterConfig(data: object, { drainTime = '300ms', conntrack = {} } = {}): string {
  const peering = {
    asn: 64512,
    password: 'secret',
    drainTime,
    peers: [{ address: '192.0.2.1', asn: 64500 }],
  };
  return writeConfig(
    'cluster',
    `import { definePlugin } from 'maglev-lb';
    import { bgp, conntrack } from 'maglev-lb/plugins';

    const probe = definePlugin({
      name: 'probe',
      control(controller) {
        process.on('SIGUSR2', () => {
          const { values } = controller.counters().find((one) => one.plugin === 'conntrack' && one.name === 'created');
          controller.log.info('probe', { flows: values });
        });
        process.on('${FaultSignal.hang}', () => controller.send('hang'));
        process.on('${FaultSignal.die}', () => controller.send('die'));
      },
      forward(pipeline) {
        pipeline.onMessage((fault) => {
          if (fault === 'die') process.reallyExit(0);
          for (;;);
        });
      },
    });

    export default {
      ...${JSON.stringify(data)},
      plugins: [probe(), conntrack(${JSON.stringify({ capacity: 10_000, ...conntrack })}), bgp(${JSON.stringify(peering)})],
    };`,
  );
}

/** How many flows each packet thread has seen since it started. */
export async function flowsByThread(balancer: LabBalancer): Promise<number[]> {
  const from = balancer.logs.length;
  balancer.signal('SIGUSR2');
  return (await balancer.waitForLog('probe', from)).flows as number[];
}

export async function reload(balancer: LabBalancer): Promise<void> {
  const from = balancer.logs.length;
  balancer.signal('SIGHUP');
  const { msg } = await balancer.waitForLog((entry) => /^reload(ed| refused)/.test(entry.msg), from);
  if (msg !== 'reloaded') throw new Error(msg);
}
