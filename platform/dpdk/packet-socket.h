// A queue on a Linux interface. DPDK's own net_af_packet will not do: its fanout reassembles fragments,
// it receives the host's outgoing frames, and it cannot sleep until a frame comes.
#pragma once

#include <rte_mbuf.h>
#include <stdint.h>

struct packet_socket {
  int rx_fd, tx_fd;
  uint8_t *ring;
  uint32_t slot_bytes, slots, next_slot;
  uint64_t missed;
} __rte_cache_aligned;

// Opens `count` sockets that share the interface's frames by flow. Returns 0 or an errno value.
int packet_sockets_open(struct packet_socket *sockets, unsigned count, const char *interface, unsigned frame_bytes);
void packet_socket_close(struct packet_socket *socket);

// A frame that did not fit has a `pkt_len` greater than its `data_len`.
unsigned packet_socket_receive(struct packet_socket *socket, struct rte_mempool *pool, struct rte_mbuf **packets,
                               unsigned most);
// Frees every packet, and returns how many the kernel took.
unsigned packet_socket_send(struct packet_socket *socket, struct rte_mbuf **packets, unsigned count);
// Frames that the kernel dropped because the ring was full.
uint64_t packet_socket_missed(struct packet_socket *socket);
