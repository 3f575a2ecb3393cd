#include "port.h"

#include <errno.h>
#include <rte_errno.h>
#include <rte_malloc.h>
#include <rte_ring_elem.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <time.h>

#include "device-monitor.h"
#include "device.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#endif

#define POOL_CACHE 512

struct port port = {.tap.fd = -1};

uint64_t monotonic_nanoseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000000000ull + now.tv_nsec;
}

static void widen_range(struct rte_mempool *pool, void *range, struct rte_mempool_memhdr *chunk, unsigned index) {
  (void)pool;
  uint8_t **ends = range, *start = chunk->addr;
  if (index == 0 || start < ends[0]) ends[0] = start;
  if (index == 0 || start + chunk->len > ends[1]) ends[1] = start + chunk->len;
}

// An odd count of cache lines spreads the frames over the cache's sets, and leaves a gap after each buffer.
static size_t buffer_stride(void) { return ((port.buffer_bytes / RTE_CACHE_LINE_SIZE + 1) | 1) * RTE_CACHE_LINE_SIZE; }

// No buffer starts at 0, which is what JavaScript makes of a value that is not a number.
static size_t buffer_offset(unsigned index) { return (index + 1) * buffer_stride(); }

static void point_at_buffer(struct rte_mempool *pool, void *unused, void *object, unsigned index) {
  (void)pool, (void)unused;
  struct rte_mbuf *packet = object;
  packet->buf_addr = port.memory + buffer_offset(index);
  port.packets[buffer_offset(index) >> BUFFER_SHIFT] = packet;
  packet->buf_len = port.buffer_bytes;
  packet->data_off = RTE_PKTMBUF_HEADROOM;
  ASAN_POISON_MEMORY_REGION((uint8_t *)packet->buf_addr + packet->buf_len, buffer_stride() - packet->buf_len);
}

// Keeps the buffers apart from their mbufs, so that no stray write from JavaScript can reach a pointer.
// Only our own sockets get such a pool: some of DPDK's drivers find a buffer by its mbuf's address.
static bool add_separate_buffers(unsigned count) {
  port.memory_bytes = buffer_offset(count);
  port.packets = calloc((port.memory_bytes >> BUFFER_SHIFT) + 1, sizeof *port.packets);
  if (!port.packets || !(port.memory = rte_malloc("buffers", port.memory_bytes, 0))) return false;
  // The pages are taken now, and not under load.
  memset(port.memory, 0, port.memory_bytes);
  rte_mempool_obj_iter(port.pool, point_at_buffer, NULL);
  // From DPDK 25.11, an allocation takes its headroom from this size, and no longer from the mbuf's own.
  struct rte_pktmbuf_pool_private *sizes = rte_mempool_get_priv(port.pool);
  sizes->mbuf_data_room_size = port.buffer_bytes;
  return true;
}

// DPDK gives no address for a NIC to a buffer that may cross a page. Behind an IOMMU, the buffer's own serves.
static void use_own_address(struct rte_mempool *pool, void *unused, void *object, unsigned index) {
  (void)pool, (void)unused, (void)index;
  struct rte_mbuf *packet = object;
  rte_mempool_get_header(object)->iova = (uintptr_t)object;
  rte_mbuf_iova_set(packet, (uintptr_t)packet->buf_addr);
}

static struct failure create_pool(const struct port_options *options, int node) {
  const char *step = "make the packet pool";
  bool is_separate = port.driver != DRIVER_DEVICE;
  // Without huge pages a buffer may cross a page: a NIC then reads the pool only through an IOMMU.
  unsigned flags = rte_eal_has_hugepages() ? 0 : RTE_MEMPOOL_F_NO_IOVA_CONTIG;
  unsigned object_bytes = sizeof(struct rte_mbuf) + (is_separate ? 0 : port.buffer_bytes);
  port.pool = rte_mempool_create("packets", options->buffers, object_bytes, POOL_CACHE,
                                 sizeof(struct rte_pktmbuf_pool_private), rte_pktmbuf_pool_init, NULL,
                                 rte_pktmbuf_init, NULL, node, flags);
  if (!port.pool) return (struct failure){step, rte_errno};

  if (is_separate) {
    if (!add_separate_buffers(options->buffers)) return (struct failure){step, ENOMEM};
  } else {
    if (!rte_eal_has_hugepages()) rte_mempool_obj_iter(port.pool, use_own_address, NULL);
    uint8_t *ends[2];
    rte_mempool_mem_iter(port.pool, widen_range, ends);
    port.memory = ends[0];
    port.memory_bytes = ends[1] - ends[0];
  }
  return port.memory_bytes > INT32_MAX ? (struct failure){step, ERANGE} : NO_FAILURE;
}

static struct rte_ring *create_ring(const char *kind, unsigned from, unsigned to, unsigned element_bytes) {
  char name[RTE_RING_NAMESIZE];
  snprintf(name, sizeof name, "%s-%u-%u", kind, from, to);
  unsigned bytes = rte_ring_get_memsize_elem(element_bytes, RING_CAPACITY);
  // rte_ring_create would take a memory zone for each ring, and DPDK has only 2,560.
  struct rte_ring *ring = aligned_alloc(RTE_CACHE_LINE_SIZE, bytes);
  if (ring) rte_ring_init(ring, name, RING_CAPACITY, RING_F_SP_ENQ | RING_F_SC_DEQ);
  return ring;
}

static struct failure connect_threads(void) {
  const struct failure no_memory = {"make the rings", ENOMEM};
  for (unsigned from = 0; from < port.threads; from++) {
    port.sleepers[from].event_fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    if (port.sleepers[from].event_fd < 0) return (struct failure){"make an eventfd", errno};
    for (unsigned to = 0; to < port.threads; to++) {
      if (to == from) continue;
      port.handover[from][to] = create_ring("handover", from, to, sizeof(struct handed_packet));
      if (!port.handover[from][to]) return no_memory;
    }
    if (from < port.queues) continue;
    port.output[from] = create_ring("output", from, from % port.queues, sizeof(void *));
    if (!port.output[from]) return no_memory;
  }
  return NO_FAILURE;
}

static struct failure open_sockets(const char *interface) {
  int error = packet_sockets_open(port.sockets, port.queues, interface, port.buffer_bytes - RTE_PKTMBUF_HEADROOM);
  return error ? (struct failure){"open a packet socket", error} : NO_FAILURE;
}

struct failure port_open(const struct port_options *options) {
  port.threads = options->threads;
  port.queues = options->queues;
  port.buffer_bytes = options->buffer_bytes;
  port.driver = options->driver;
  port.opened_at = monotonic_nanoseconds();

  struct failure failure = port.driver == DRIVER_DEVICE ? device_find(options) : NO_FAILURE;
  if (!failure.step) failure = create_pool(options, device_node());
  if (!failure.step) failure = connect_threads();
  if (!failure.step && port.driver == DRIVER_DEVICE) failure = monitor_start(&options->device);
  if (!failure.step && port.driver == DRIVER_PACKET) failure = open_sockets(options->interface);
  port.open = !failure.step;
  return failure;
}

// The pool stays, since JavaScript may still hold a view of it.
void port_close(void) {
  if (!port.open) return;
  port.open = false;
  if (port.driver == DRIVER_XDP) {
    xdp_sockets_close();
  } else if (port.driver == DRIVER_PACKET) {
    for (unsigned queue = 0; queue < port.queues; queue++) packet_socket_close(&port.sockets[queue]);
  } else {
    monitor_stop();
    device_close();
  }
}
