// The process's one port and its packet pool.
#pragma once

#include <rte_mbuf.h>
#include <rte_ring.h>
#include <stdbool.h>
#include <stdint.h>

#include "packet-socket.h"
#include "tap.h"
#include "xdp-socket.h"

#define MAX_THREADS 64
#define RING_CAPACITY 1024
#define MAX_VDEVS 9
// Buffers start more than 1 << BUFFER_SHIFT bytes apart, so this shift of an offset indexes a table of them.
#define BUFFER_SHIFT 11

// platform/dpdk/addon.ts has the same numbers.
enum driver { DRIVER_DEVICE, DRIVER_PACKET, DRIVER_XDP };

// Lets other threads end a packet thread's sleep.
struct sleeper {
  int event_fd;
  int asleep;
} __rte_cache_aligned;

// Written once a batch, so it has a cache line to itself.
struct load {
  uint64_t busy_nanoseconds;
  // The last `port.pause` that the thread has seen.
  uint32_t pause;
} __rte_cache_aligned;

// A packet on its way to another thread.
struct handed_packet {
  int32_t buffer, offset, length, flags;
};

struct device_settings {
  // 0 leaves the device's own.
  uint32_t mtu;
  // Descriptors of each queue. The driver may round them.
  uint32_t rx_ring, tx_ring;
  // The id of the 802.1Q VLAN that the port is in, or 0.
  uint32_t vlan;
};

struct port_options {
  uint32_t driver;
  char interface[64];
  // Made in this order, after the PCI devices that DPDK found at its start. The last device of all is the port.
  char vdevs[MAX_VDEVS][1024];
  uint32_t vdev_count;
  struct device_settings device;
  uint32_t threads, queues, buffers, buffer_bytes;
};

struct port {
  bool open;
  uint32_t threads, queues, buffer_bytes;

  struct rte_mempool *pool;
  // One range that covers every buffer of the pool. JavaScript sees it as an ArrayBuffer.
  uint8_t *memory;
  size_t memory_bytes;
  // The mbuf of each buffer. NULL where each mbuf lies in `memory`, right before its buffer.
  struct rte_mbuf **packets;

  enum driver driver;
  uint16_t device;
  bool is_bond;
  // While the device is being reset, the number of that pause, and otherwise 0. Threads then keep out of its queues.
  uint32_t pause, pauses;
  struct tap tap;
  struct packet_socket sockets[MAX_THREADS];

  // Indexed [from][to]. With one producer a ring, a thread knows ahead how much room it has.
  struct rte_ring *handover[MAX_THREADS][MAX_THREADS];
  // From a thread with no queue to the thread that sends for it.
  struct rte_ring *output[MAX_THREADS];
  struct sleeper sleepers[MAX_THREADS];
  struct load loads[MAX_THREADS];
  uint64_t opened_at;
};

extern struct port port;

// What failed, with errno's value in `error`. The step is NULL after success.
struct failure {
  const char *step;
  int error;
};
#define NO_FAILURE ((struct failure){0})

struct failure eal_start(int argc, char **argv);
// The last lines that DPDK logged.
const char *eal_log(void);

struct failure port_open(const struct port_options *options);
void port_close(void);
uint64_t monotonic_nanoseconds(void);
