www: 60Gbps
api: { rate: 25Gbps, ingress: rack-1 }
mail: 2Gbps
