pools:
  web: { backends: [198.51.100.1, 198.51.100.129] }
vips:
  www: { address: 203.0.113.10, port: 443, pools: [web], offload: true, tableSize: 251 }
  api: { address: 203.0.113.11, port: 443, pools: [web], offload: true, tableSize: 251 }
  mail: { address: 203.0.113.12, port: 25, pools: [web] }
plugins: [{ use: offload }]
