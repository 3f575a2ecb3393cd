hashSeed: 7
prefixGroups:
  edge: { prefixes: [198.18.0.0/16], suffixBits: 8 }
pools:
  web:
    backends:
      - 198.51.100.1
      - { address: 198.51.100.2, name: café, weight: 2 }
      - { address: 198.51.100.3, name: 1.10 }
  all: { pools: [web], backends: ["2001:db8:b::4"] }
vips:
  www: { address: 203.0.113.10, port: [80, 443], pools: [web], tableSize: 251 }
  dns: { address: "2001:db8:f::53", port: 53, protocol: udp, pools: [all], fragments: true }
  api: { prefixGroup: edge, suffix: 0.0.0.7, port: 8000-8100, pools: [web], encap: gue }
