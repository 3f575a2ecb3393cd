// What the generator and the wire share: DPDK on one CPU, and memif ports on one pool.
#pragma once

#include <rte_ethdev.h>

#define BURST 64

// Starts DPDK and pins the caller.
void start_dpdk(const char *cpu);

// Opens a device such as "net_memif0,role=client,…" with one queue each way. Ports count from 0.
void open_port(const char *vdev);

struct rte_mempool *packet_pool(void);

_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
