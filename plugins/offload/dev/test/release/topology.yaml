switches:
  spine-1: {}
  spine-2: {}
  rack-1: { backends: [198.51.100.0/25] }
  rack-2: { backends: [198.51.100.128/25], tables: { tunnel: 256 } }
links:
  - { between: [spine-1, rack-1], capacity: 100Gbps }
  - { between: [spine-1, rack-2], capacity: 100Gbps }
  - { between: [spine-2, rack-1], capacity: 100Gbps }
  - { between: [spine-2, rack-2], capacity: 100Gbps }
ingress: [spine-1, spine-2]
