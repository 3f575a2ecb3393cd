// An example that runs as it stands: `maglev lab -- curl -i http://203.0.113.10/`.
import { defineConfig } from 'maglev-lb';

export default defineConfig({
  // 'lab' builds a private network with every address below. On a real machine: { interface: 'eth0' }.
  port: 'lab',

  // Packets reach a backend in a GRE tunnel, so its family need not be the VIP's.
  // Backends answer the client directly.
  pools: {
    web: { backends: ['198.51.100.1', '198.51.100.2', '2001:db8:b::1', '2001:db8:b::2'] },
  },

  // The addresses that clients connect to.
  vips: {
    www: { address: '203.0.113.10', port: 80, protocol: 'tcp', pools: ['web'] },
    www6: { address: '2001:db8:f::10', port: 80, protocol: 'tcp', pools: ['web'] },
  },
});
