// A tunnel of one's own: GRE with a key (RFC 2890), by which a backend can tell its balancers apart.
//
//   vips: { www: { address: '203.0.113.10', port: 80, pools: ['web'], encap: 'keyed-gre' } },
//   plugins: [keyedGre({ key: 7 })]
import { definePlugin, EtherType, IpProtocol, NONE, Stage, schemas, z } from 'maglev-lb';
import { defineEncap } from 'maglev-lb/plugins';

declare module 'maglev-lb/plugins' {
  interface EncapNames {
    'keyed-gre': true;
  }
}

const KEY_PRESENT = 0x2000;
const encap = defineEncap({ name: 'keyed-gre', headerBytes: 8 });

export const keyedGre = definePlugin({
  name: 'keyed-gre',
  requires: ['tunnels'],
  doctor: encap.doctor,
  options: z.object({ key: schemas.integer(0, 2 ** 32 - 1) }),

  control(controller) {
    encap.register(controller);
  },

  forward(pipeline, { key }) {
    const packets = encap.packetsIn(pipeline);
    // By this stage, a packet that would not fit the tunnel has been answered or split.
    pipeline.hooks.encap.tap({ name: 'keyed-gre', stage: Stage.wrap }, (batch) => {
      if (!packets.inUse) return;
      for (let i = 0; i < batch.size; i++) {
        if (!packets.has(i)) continue;
        const header = pipeline.wrap(i, IpProtocol.gre);
        if (header === NONE) continue;
        batch.view.setUint16(header, KEY_PRESENT);
        batch.view.setUint16(header + 2, batch.family[i] === 4 ? EtherType.ipv4 : EtherType.ipv6);
        batch.view.setUint32(header + 4, key);
      }
    });
  },
});
