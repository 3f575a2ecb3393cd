// A balancer that needs no generator: its port replays flows from memory, on the packet thread's own core.
import { join } from 'node:path';
import { PcapWriter } from '../../platform/capture/index.ts';
import { tcp } from '../../platform/packets.ts';
import { type Scenario, serviceOf } from './scenarios.ts';

/** Writes a packet of each flow to a capture, and gives the device that replays it without end. */
export function loopingDevice(folder: string, scenario: Scenario): string {
  const capture = join(folder, 'flows.pcap');
  const writer = new PcapWriter(capture);
  const [to] = serviceOf(scenario).vips;
  for (let flow = 0; flow < scenario.flows; flow++)
    writer.write(tcp({ from: '198.18.0.1', to, sourcePort: 1024 + flow, flags: 'A', padTo: 60 }));
  writer.close();
  return `net_pcap0,rx_pcap=${capture},infinite_rx=1`;
}
