// The kernel's way in and out of a port that DPDK owns. The port's VLAN tags stop here, in both directions.
#pragma once

#include <rte_mbuf.h>
#include <stdint.h>

#define MAX_TAG_BYTES 8

struct tap {
  // -1 if the port has no TAP interface.
  int fd;
  uint32_t tag_bytes;
  uint8_t tags[MAX_TAG_BYTES];
};

// Gives a frame to the kernel, and frees it.
void tap_write(const struct tap *tap, struct rte_mbuf *packet);
// Takes frames that the kernel has sent.
unsigned tap_read(const struct tap *tap, struct rte_mempool *pool, struct rte_mbuf **packets, unsigned most);
