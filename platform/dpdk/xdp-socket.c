#include "xdp-socket.h"

#include <errno.h>
#include <linux/if_xdp.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "checksum.h"

// From Linux 6.6, whose headers this machine may lack.
#ifndef XDP_USE_SG
#define XDP_USE_SG (1 << 4)
#define XDP_PKT_CONTD (1 << 0)
#endif

// Every ring has this many slots. A socket has as many chunks to receive into, and again to send from.
#define SLOTS 2048
#define XDP_SEND_BUFFER_BYTES (8 << 20)
#define BIND_ATTEMPTS 200
#define BIND_PAUSE_US 10000

struct ring {
  uint32_t *producer, *consumer, *flags;
  void *entries, *mapping;
  size_t mapped_bytes;
};

struct xdp_socket {
  int fd;
  uint8_t *memory;
  size_t memory_bytes;
  struct ring fill, rx, tx, completion;
  // The socket that this one's thread reads first next time, so that a busy queue starves no other.
  unsigned next_queue;
  unsigned spare_count;
  uint32_t spare[SLOTS];
} __rte_cache_aligned;

static struct xdp_settings settings;
static struct xdp_socket sockets[MAX_XDP_SOCKETS];
static unsigned opened;

static inline uint32_t acquire(const uint32_t *index) { return __atomic_load_n(index, __ATOMIC_ACQUIRE); }
static inline void release(uint32_t *index, uint32_t value) { __atomic_store_n(index, value, __ATOMIC_RELEASE); }
static inline struct xdp_desc *frame_at(const struct ring *r, uint32_t i) { return (struct xdp_desc *)r->entries + i % SLOTS; }
static inline uint64_t *chunk_at(const struct ring *r, uint32_t i) { return (uint64_t *)r->entries + i % SLOTS; }

static int map_ring(int fd, struct ring *ring, int option, const struct xdp_ring_offset *layout, off_t page) {
  if (setsockopt(fd, SOL_XDP, option, &(int){SLOTS}, sizeof(int)) < 0) return -1;
  bool holds_frames = option == XDP_RX_RING || option == XDP_TX_RING;
  size_t bytes = layout->desc + SLOTS * (holds_frames ? sizeof(struct xdp_desc) : sizeof(uint64_t));
  uint8_t *at = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, fd, page);
  if (at == MAP_FAILED) return -1;
  *ring = (struct ring){(uint32_t *)(at + layout->producer), (uint32_t *)(at + layout->consumer),
                        (uint32_t *)(at + layout->flags), at + layout->desc, at, bytes};
  return 0;
}

static int bind_to_queue(int fd, unsigned queue) {
  struct sockaddr_xdp address = {.sxdp_family = AF_XDP,
                                 .sxdp_flags = XDP_USE_NEED_WAKEUP | (settings.in_pieces ? XDP_USE_SG : 0),
                                 .sxdp_ifindex = settings.interface,
                                 .sxdp_queue_id = queue};
  // The kernel frees a queue some time after the process that had it has ended.
  for (int attempt = 1; bind(fd, (struct sockaddr *)&address, sizeof address) < 0; attempt++) {
    if (errno != EBUSY || attempt == BIND_ATTEMPTS) return -1;
    usleep(BIND_PAUSE_US);
  }
  return 0;
}

static int open_socket(struct xdp_socket *s, unsigned queue) {
  bool sends = queue < settings.threads;
  *s = (struct xdp_socket){.fd = socket(AF_XDP, SOCK_RAW | SOCK_CLOEXEC, 0), .next_queue = queue};
  if (s->fd < 0) return -1;
  size_t bytes = (size_t)(sends ? 2 : 1) * SLOTS * settings.chunk_bytes;
  uint8_t *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) return -1;
  s->memory = memory;
  s->memory_bytes = bytes;
  madvise(memory, bytes, MADV_HUGEPAGE);
  madvise(memory, bytes, MADV_DONTFORK);

  // Newer kernels read a field where older headers have padding.
  struct xdp_umem_reg area;
  memset(&area, 0, sizeof area);
  area.addr = (uintptr_t)memory;
  area.len = bytes;
  area.chunk_size = settings.chunk_bytes;
  struct xdp_mmap_offsets layout;
  if (setsockopt(s->fd, SOL_XDP, XDP_UMEM_REG, &area, sizeof area) < 0 ||
      getsockopt(s->fd, SOL_XDP, XDP_MMAP_OFFSETS, &layout, &(socklen_t){sizeof layout}) < 0 ||
      map_ring(s->fd, &s->fill, XDP_UMEM_FILL_RING, &layout.fr, XDP_UMEM_PGOFF_FILL_RING) < 0 ||
      map_ring(s->fd, &s->completion, XDP_UMEM_COMPLETION_RING, &layout.cr, XDP_UMEM_PGOFF_COMPLETION_RING) < 0 ||
      map_ring(s->fd, &s->rx, XDP_RX_RING, &layout.rx, XDP_PGOFF_RX_RING) < 0 ||
      (sends && map_ring(s->fd, &s->tx, XDP_TX_RING, &layout.tx, XDP_PGOFF_TX_RING) < 0)) {
    return -1;
  }
  setsockopt(s->fd, SOL_SOCKET, SO_SNDBUFFORCE, &(int){XDP_SEND_BUFFER_BYTES}, sizeof(int));
  for (unsigned i = 0; i < SLOTS; i++) {
    *chunk_at(&s->fill, i) = i * settings.chunk_bytes;
    if (sends) s->spare[s->spare_count++] = (SLOTS + i) * settings.chunk_bytes;
  }
  release(s->fill.producer, SLOTS);
  return bind_to_queue(s->fd, queue);
}

int xdp_sockets_open(const struct xdp_settings *options) {
  if (opened > 0) return EALREADY;
  settings = *options;
  while (opened < settings.sockets) {
    unsigned queue = opened++;
    if (open_socket(&sockets[queue], queue) == 0) continue;
    int error = errno;
    xdp_sockets_close();
    return error;
  }
  return 0;
}

void xdp_sockets_close(void) {
  for (; opened > 0; opened--) {
    struct xdp_socket *s = &sockets[opened - 1];
    struct ring *rings[] = {&s->fill, &s->rx, &s->tx, &s->completion};
    for (unsigned i = 0; i < RTE_DIM(rings); i++) {
      if (rings[i]->mapping) munmap(rings[i]->mapping, rings[i]->mapped_bytes);
    }
    if (s->fd >= 0) close(s->fd);
    if (s->memory) munmap(s->memory, s->memory_bytes);
  }
}

int xdp_socket_fd(unsigned queue) { return sockets[queue].fd; }

// Tells the kernel of the frames in the ring. Unless the driver reads the ring itself, a call sends only 32.
static void flush(struct xdp_socket *s) {
  uint32_t end = *s->tx.producer, before, at = acquire(s->tx.consumer);
  while (at != end && (acquire(s->tx.flags) & XDP_RING_NEED_WAKEUP)) {
    bool is_done = sendto(s->fd, NULL, 0, MSG_DONTWAIT, NULL, 0) == 0;
    before = at;
    at = acquire(s->tx.consumer);
    if (is_done || at == before) break;
  }
  uint32_t next = *s->completion.consumer, completed = acquire(s->completion.producer);
  if (next == completed) return;
  for (; next != completed && s->spare_count < SLOTS; next++) s->spare[s->spare_count++] = *chunk_at(&s->completion, next);
  release(s->completion.consumer, next);
}

static unsigned receive_from(struct xdp_socket *s, struct rte_mempool *pool, struct rte_mbuf **packets, unsigned most) {
  if (acquire(s->fill.flags) & XDP_RING_NEED_WAKEUP) recvfrom(s->fd, NULL, 0, MSG_DONTWAIT, NULL, NULL);
  uint32_t next = *s->rx.consumer, end = acquire(s->rx.producer), filled = *s->fill.producer;
  // A frame whose last piece has not come waits for it.
  while (end != next && (frame_at(&s->rx, end - 1)->options & XDP_PKT_CONTD)) end--;
  if (next == end) return 0;

  unsigned count = 0;
  while (next != end && count < most) {
    struct rte_mbuf *packet = rte_pktmbuf_alloc(pool);
    if (!packet) break;
    uint8_t *frame = rte_pktmbuf_mtod(packet, uint8_t *);
    struct xdp_desc piece;
    do {
      piece = *frame_at(&s->rx, next++);
      if (next != end) rte_prefetch0(s->memory + frame_at(&s->rx, next)->addr);
      uint32_t kept = RTE_MIN(piece.len, (uint32_t)rte_pktmbuf_tailroom(packet));
      memcpy(frame + packet->data_len, s->memory + piece.addr, kept);
      packet->data_len += kept;
      packet->pkt_len += piece.len;
      *chunk_at(&s->fill, filled++) = piece.addr & ~(uint64_t)(settings.chunk_bytes - 1);
    } while (piece.options & XDP_PKT_CONTD);
    if (settings.finish_checksums) finish_unmarked_checksum(frame, packet->data_len);
    packets[count++] = packet;
  }
  release(s->rx.consumer, next);
  release(s->fill.producer, filled);
  return count;
}

unsigned xdp_receive(unsigned thread, struct rte_mempool *pool, struct rte_mbuf **packets, unsigned most) {
  struct xdp_socket *own = &sockets[thread];
  // Frames that the device would not take at once must not wait for the next to be sent.
  if (own->spare_count < SLOTS) flush(own);
  unsigned count = 0, first = own->next_queue;
  do {
    count += receive_from(&sockets[own->next_queue], pool, packets + count, most - count);
    own->next_queue += settings.threads;
    if (own->next_queue >= settings.sockets) own->next_queue = thread;
  } while (count < most && own->next_queue != first);
  return count;
}

// Returns false if there are too few chunks.
static bool enqueue(struct xdp_socket *s, uint32_t *next, const struct rte_mbuf *packet) {
  const uint8_t *from = rte_pktmbuf_mtod(packet, const uint8_t *);
  uint32_t left = packet->data_len;
  if (left > s->spare_count * settings.chunk_bytes) return false;
  while (left > 0) {
    uint32_t bytes = RTE_MIN(left, settings.chunk_bytes), chunk = s->spare[--s->spare_count];
    memcpy(s->memory + chunk, from, bytes);
    from += bytes;
    left -= bytes;
    *frame_at(&s->tx, (*next)++) = (struct xdp_desc){chunk, bytes, left > 0 ? XDP_PKT_CONTD : 0};
  }
  return true;
}

unsigned xdp_send(unsigned thread, struct rte_mbuf **packets, unsigned count) {
  struct xdp_socket *s = &sockets[thread];
  unsigned done = 0, sent = 0, before;
  do {
    before = done;
    uint32_t next = *s->tx.producer;
    for (; done < count; done++) {
      // The kernel would keep the chunk of a frame that it finds invalid.
      uint32_t length = packets[done]->data_len;
      if (length == 0 || (length > settings.chunk_bytes && !settings.in_pieces)) continue;
      if (!enqueue(s, &next, packets[done])) break;
      sent++;
    }
    release(s->tx.producer, next);
    flush(s);
  } while (done < count && done > before);
  rte_pktmbuf_free_bulk(packets, count);
  return sent;
}

unsigned xdp_wakers(unsigned thread, struct pollfd *wakers) {
  unsigned count = 0;
  for (unsigned queue = thread; queue < settings.sockets; queue += settings.threads) {
    wakers[count++] = (struct pollfd){.fd = sockets[queue].fd, .events = POLLIN};
  }
  return count;
}

uint64_t xdp_missed(void) {
  uint64_t missed = 0;
  for (unsigned queue = 0; queue < opened; queue++) {
    struct xdp_statistics counts = {0};
    getsockopt(sockets[queue].fd, SOL_XDP, XDP_STATISTICS, &counts, &(socklen_t){sizeof counts});
    missed += counts.rx_dropped + counts.rx_ring_full;
  }
  return missed;
}
