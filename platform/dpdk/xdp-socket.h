// AF_XDP sockets, one on each receive queue of an interface. DPDK's own net_af_xdp will not do: it wants a
// program from an ELF file, cannot sleep until a frame comes, and takes no jumbo frames.
//
// Each socket has memory of its own, and frames are copied between that and the packet pool. So the pool is
// never pinned, and a jumbo frame that arrives in pieces reaches the pipeline whole.
#pragma once

#include <poll.h>
#include <rte_mbuf.h>
#include <stdbool.h>
#include <stdint.h>

#define MAX_XDP_SOCKETS 256

struct xdp_settings {
  uint32_t interface, sockets;
  // Thread t reads sockets t, t + threads, and so on, and sends through the first of them.
  uint32_t threads;
  uint32_t chunk_bytes;
  // A frame may span several chunks.
  bool in_pieces;
  bool finish_checksums;
};

// Returns 0 or an errno value. After a failure nothing is left open.
int xdp_sockets_open(const struct xdp_settings *options);
void xdp_sockets_close(void);
int xdp_socket_fd(unsigned queue);

// A frame that did not fit has a `pkt_len` greater than its `data_len`.
unsigned xdp_receive(unsigned thread, struct rte_mempool *pool, struct rte_mbuf **packets, unsigned most);
// Frees every packet, and returns how many went into the ring.
unsigned xdp_send(unsigned thread, struct rte_mbuf **packets, unsigned count);
// Lists the thread's sockets for poll, and returns how many they are.
unsigned xdp_wakers(unsigned thread, struct pollfd *wakers);
// Frames that the kernel dropped because a ring was full.
uint64_t xdp_missed(void);
