// The tags that `port.vlan` puts on every outgoing frame.

import { ETHERNET_TYPE, EtherType, HeaderBytes } from '../../platform/wire.ts';
import type { PortConfig } from '../config/model.ts';
import type { PacketBatch } from './batch.ts';
import type { Counters } from './counters.ts';

/** As on the wire. Of two tags, the outer is a service tag (802.1ad). */
export function tagsOf(port: PortConfig | undefined): Uint8Array {
  const ids = port?.kind === 'lab' ? [] : (port?.vlan ?? []);
  return Uint8Array.from(
    ids.flatMap((id, index) => {
      const type = index < ids.length - 1 ? EtherType.qinq : EtherType.vlan;
      return [type >> 8, type & 0xff, id >> 8, id & 0xff];
    }),
  );
}

export function createTagger(batch: PacketBatch, counters: Counters, tags: Uint8Array): () => void {
  const { view, buffer, offset, length, mostHeadroom } = batch;
  const noHeadroom = counters.dropReason('core', 'no-headroom');
  const added = tags.length;
  const words = new DataView(tags.buffer, tags.byteOffset);
  const outer = words.getInt32(0);
  const inner = words.getInt32(added - HeaderBytes.vlanTag);
  return () => {
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      const from = offset[i];
      const to = (from - added) | 0;
      if ((to - buffer[i]) >>> 0 > mostHeadroom) {
        batch.drop(i, noHeadroom);
        continue;
      }
      for (let at = 0; at < ETHERNET_TYPE; at += 4) view.setInt32(to + at, view.getInt32(from + at));
      // With one tag, these two are the same store.
      view.setInt32(to + ETHERNET_TYPE, outer);
      view.setInt32(from + ETHERNET_TYPE - HeaderBytes.vlanTag, inner);
      offset[i] = to;
      length[i] += added;
    }
  };
}
