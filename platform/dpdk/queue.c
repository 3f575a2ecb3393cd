#include "queue.h"

#include <errno.h>
#include <poll.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_ring_elem.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#define SEND_ATTEMPTS 4

// An idle thread polls for SPIN, then sleeps. A device that cannot wake it is polled after an eighth of
// the idle time, so that the delay stays small beside the gap in the traffic.
#define SPIN_NS 200000
#define LONGEST_POLL_NS 1000000
#define LONGEST_SLEEP_NS 10000000

// Reading the TAP interface is a system call, so a busy thread does it this seldom. That bounds its rate too.
#define TAP_INTERVAL_NS 250000
#define TAP_BURST 16

static inline int32_t lend(struct queue *q, struct rte_mbuf *packet) {
  int32_t buffer = (uint8_t *)packet->buf_addr - port.memory;
  q->lent[buffer >> BUFFER_SHIFT] = buffer;
  return buffer;
}

static inline struct rte_mbuf *packet_at(int32_t buffer) {
  return port.packets ? port.packets[buffer >> BUFFER_SHIFT] : (struct rte_mbuf *)(port.memory + buffer) - 1;
}

static inline struct rte_mbuf *take_back(struct queue *q, uint32_t buffer) {
  if (unlikely(buffer == 0 || buffer >= port.memory_bytes || q->lent[buffer >> BUFFER_SHIFT] != (int32_t)buffer)) {
    q->header->invalid++;
    return NULL;
  }
  q->lent[buffer >> BUFFER_SHIFT] = 0;
  return packet_at(buffer);
}

static inline struct rte_mbuf *take_frame(struct queue *q, uint32_t buffer, uint32_t offset, uint32_t length,
                                          uint32_t least) {
  struct rte_mbuf *packet = take_back(q, buffer);
  if (unlikely(!packet)) return NULL;
  uint32_t headroom = offset - buffer;
  if (unlikely((uint64_t)headroom + length > port.buffer_bytes || length < least)) {
    q->header->invalid++;
    rte_pktmbuf_free(packet);
    return NULL;
  }
  packet->data_off = headroom;
  packet->data_len = length;
  packet->pkt_len = length;
  return packet;
}

void queue_wake(unsigned thread) { eventfd_write(port.sleepers[thread].event_fd, 1); }

static void wake_if_asleep(unsigned thread) {
  // With the fence in sleep_while_idle: either we see it asleep, or it sees our packets.
  __atomic_thread_fence(__ATOMIC_SEQ_CST);
  if (__atomic_load_n(&port.sleepers[thread].asleep, __ATOMIC_RELAXED)) queue_wake(thread);
}

static void refuse(struct queue *q, struct rte_mbuf **packets, unsigned count) {
  if (likely(count == 0)) return;
  rte_pktmbuf_free_bulk(packets, count);
  q->header->refused += count;
}

static void transmit(struct queue *q, struct rte_mbuf **packets, unsigned count) {
  unsigned sent = 0;
  if (unlikely(q->paused)) {
    refuse(q, packets, count);
  } else if (port.driver == DRIVER_DEVICE) {
    for (int attempt = 0; sent < count && attempt < SEND_ATTEMPTS; attempt++) {
      sent += rte_eth_tx_burst(port.device, q->thread, packets + sent, count - sent);
    }
    refuse(q, packets + sent, count - sent);
  } else {
    sent = port.driver == DRIVER_XDP ? xdp_send(q->thread, packets, count)
                                     : packet_socket_send(&port.sockets[q->thread], packets, count);
    q->header->refused += count - sent;
  }
  q->header->sent += sent;
}

static void send_batch(struct queue *q, unsigned rows) {
  struct rte_mbuf *packets[BATCH_CAPACITY];
  unsigned count = 0;
  for (unsigned i = 0; i < rows; i++) {
    // A driver may take it for granted that a frame has its Ethernet header.
    packets[count] = take_frame(q, q->buffer[i], q->offset[i], q->length[i], RTE_ETHER_HDR_LEN);
    count += packets[count] != NULL;
  }
  if (q->thread < port.queues) {
    transmit(q, packets, count);
  } else {
    unsigned taken = rte_ring_sp_enqueue_burst(port.output[q->thread], (void **)packets, count, NULL);
    refuse(q, packets + taken, count - taken);
    wake_if_asleep(q->thread % port.queues);
  }
}

static void free_dropped(struct queue *q, unsigned count) {
  for (unsigned i = 0; i < count; i++) rte_pktmbuf_free(take_back(q, q->freed[i]));
}

static void hand_over(struct queue *q, unsigned count) {
  uint64_t targets = 0;
  for (unsigned i = 0; i < count; i++) {
    struct handover *entry = &q->handed[i];
    struct rte_mbuf *packet = take_frame(q, entry->packet.buffer, entry->packet.offset, entry->packet.length, 0);
    if (packet && entry->thread < port.threads && entry->thread != q->thread) {
      targets |= 1ull << entry->thread;
      continue;
    }
    if (packet && entry->thread == TO_KERNEL) tap_write(&port.tap, packet);
    else if (packet) refuse(q, &packet, 1);
    entry->thread = MAX_THREADS;
  }

  // One enqueue a ring, since each costs a cache line that the other thread has.
  for (; targets; targets &= targets - 1) {
    unsigned to = __builtin_ctzll(targets), gathered = 0;
    struct handed_packet packets[BATCH_CAPACITY];
    for (unsigned i = 0; i < count; i++) {
      if (q->handed[i].thread == to) packets[gathered++] = q->handed[i].packet;
    }
    unsigned taken = rte_ring_sp_enqueue_burst_elem(port.handover[q->thread][to], packets, sizeof *packets, gathered, NULL);
    for (; taken < gathered; taken++) refuse(q, &(struct rte_mbuf *){packet_at(packets[taken].buffer)}, 1);
    wake_if_asleep(to);
  }
}

// Sends for the threads that have no queue.
static void mux_output(struct queue *q) {
  for (unsigned from = q->thread + port.queues; from < port.threads; from += port.queues) {
    struct rte_mbuf *packets[BURST];
    unsigned count = rte_ring_sc_dequeue_burst(port.output[from], (void **)packets, RTE_DIM(packets), NULL);
    if (count) transmit(q, packets, count);
  }
}

// The kernel's own frames are in none of the pipeline's counters.
static void send_for_kernel(struct queue *q, uint64_t now) {
  struct rte_mbuf *packets[TAP_BURST];
  unsigned count = tap_read(&port.tap, port.pool, packets, TAP_BURST);
  q->tap_read_at = now;
  if (count) q->busy_at = now;
  // A bond sends its LACP frames from inside this call.
  bool sends = (count || port.is_bond) && !q->paused;
  unsigned sent = sends ? rte_eth_tx_burst(port.device, q->thread, packets, count) : 0;
  rte_pktmbuf_free_bulk(packets + sent, count - sent);
}

static inline void prefetch_to_write(const uint8_t *line) {
#ifdef RTE_ARCH_X86
  // The compiler would use this instruction only for a newer processor than DPDK's packages are built for.
  __asm__ volatile("prefetchw %0" : : "m"(*line));
#else
  __builtin_prefetch(line, 1);
#endif
}

// On AMD processors the prefetch may not win the line. Stores do, and in a loop of their own they wait together.
static void claim_headroom(const struct queue *q, unsigned count) {
  for (unsigned i = 0; i < count; i++) {
    if (likely(q->offset[i] != q->buffer[i])) port.memory[q->offset[i] - 1] = 0;
  }
}

// A NIC may fill only part of a buffer, as e1000 does with the greatest power of two, and put the rest in another.
static __rte_noinline bool join_pieces(struct rte_mbuf *packet) {
  return packet->nb_segs > 1 && rte_pktmbuf_linearize(packet) == 0;
}

static unsigned receive_from_port(struct queue *q) {
  struct rte_mbuf *packets[BURST];
  unsigned count = port.driver == DRIVER_DEVICE ? rte_eth_rx_burst(port.device, q->thread, packets, BURST)
                   : port.driver == DRIVER_XDP  ? xdp_receive(q->thread, port.pool, packets, BURST)
                                                : packet_socket_receive(&port.sockets[q->thread], port.pool, packets, BURST);
  for (unsigned i = 0; i < count; i++) {
    struct rte_mbuf *packet = packets[i];
    int32_t buffer = lend(q, packet);
    // A frame that the driver did not copy is in no cache of ours, and nor is the line for its tunnel header.
    const uint8_t *frame = rte_pktmbuf_mtod(packet, const uint8_t *);
    rte_prefetch0(frame);
    prefetch_to_write(frame - RTE_CACHE_LINE_SIZE);
    q->buffer[i] = buffer;
    q->offset[i] = buffer + packet->data_off;
    q->flags[i] = unlikely(packet->pkt_len > packet->data_len) && !join_pieces(packet) ? FLAG_OVERSIZE : 0;
    q->length[i] = packet->data_len;
  }
  claim_headroom(q, count);
  return count;
}

static unsigned receive_from_threads(struct queue *q, unsigned size) {
  struct handed_packet packets[BURST];
  unsigned count = 0;
  q->next_peer++;
  for (unsigned n = 0; n < port.threads && count < BURST; n++) {
    struct rte_ring *ring = port.handover[(q->next_peer + n) % port.threads][q->thread];
    if (ring) count += rte_ring_sc_dequeue_burst_elem(ring, packets + count, sizeof *packets, BURST - count, NULL);
  }
  for (unsigned i = 0; i < count; i++, size++) {
    rte_prefetch0(port.memory + packets[i].offset);
    q->buffer[size] = lend(q, packet_at(packets[i].buffer));
    q->offset[size] = packets[i].offset;
    q->length[size] = packets[i].length;
    q->flags[size] = packets[i].flags;
  }
  return size;
}

static void measure_room(struct queue *q) {
  for (unsigned to = 0; to < port.threads; to++) {
    q->room[to] = to == q->thread ? 0 : rte_ring_free_count(port.handover[q->thread][to]);
  }
}

static bool rings_are_empty(const struct queue *q) {
  for (unsigned from = 0; from < port.threads; from++) {
    if (from != q->thread && !rte_ring_empty(port.handover[from][q->thread])) return false;
    if (port.output[from] && from % port.queues == q->thread && !rte_ring_empty(port.output[from])) return false;
  }
  return true;
}

static void sleep_while_idle(struct queue *q) {
  uint64_t idle = monotonic_nanoseconds() - q->busy_at;
  if (idle < SPIN_NS) return;
  bool has_queue = q->thread < port.queues && !q->stopping;
  struct sleeper *sleeper = &port.sleepers[q->thread];
  struct pollfd wakers[2 + MAX_XDP_SOCKETS];
  int source = has_queue && port.driver == DRIVER_PACKET ? port.sockets[q->thread].rx_fd : q->reads_tap ? port.tap.fd : -1;
  wakers[0] = (struct pollfd){.fd = sleeper->event_fd, .events = POLLIN};
  wakers[1] = (struct pollfd){.fd = source, .events = POLLIN};
  unsigned count = 2 + (has_queue && port.driver == DRIVER_XDP ? xdp_wakers(q->thread, wakers + 2) : 0);
  bool must_poll = has_queue && port.driver == DRIVER_DEVICE;
  struct timespec limit = {.tv_nsec = must_poll ? RTE_MIN(idle / 8, (uint64_t)LONGEST_POLL_NS) : LONGEST_SLEEP_NS};

  __atomic_store_n(&sleeper->asleep, 1, __ATOMIC_RELAXED);
  __atomic_thread_fence(__ATOMIC_SEQ_CST);
  if (rings_are_empty(q)) ppoll(wakers, count, &limit, NULL);
  __atomic_store_n(&sleeper->asleep, 0, __ATOMIC_RELAXED);

  if (wakers[0].revents) eventfd_read(sleeper->event_fd, &(eventfd_t){0});
  if (!(wakers[1].revents & POLLERR)) return;
  // An error would end every sleep. A TAP interface has one when it is down or gone, and is then polled in turn.
  // A link that goes down leaves one on the socket, until it is read.
  if (q->reads_tap) ppoll(wakers, 1, &limit, NULL);
  else getsockopt(wakers[1].fd, SOL_SOCKET, SO_ERROR, &(int){0}, &(socklen_t){sizeof(int)});
}

void queue_exchange(struct queue *q) {
  struct exchange_header *header = q->header;
  bool was_idle = header->size == 0 && header->sent == 0 && header->to_send == 0 && header->to_hand_over == 0;
  header->received = header->sent = header->refused = header->invalid = 0;
  uint32_t pause = __atomic_load_n(&port.pause, __ATOMIC_ACQUIRE);
  q->paused = pause != 0;
  if (unlikely(q->paused)) __atomic_store_n(&port.loads[q->thread].pause, pause, __ATOMIC_RELEASE);
  if (header->to_send) send_batch(q, RTE_MIN(header->to_send, (uint32_t)BATCH_CAPACITY));
  if (header->to_free) free_dropped(q, RTE_MIN(header->to_free, (uint32_t)(BATCH_CAPACITY + HOLD_CAPACITY)));
  if (header->to_hand_over) hand_over(q, RTE_MIN(header->to_hand_over, (uint32_t)BATCH_CAPACITY));
  header->to_send = header->to_free = header->to_hand_over = 0;
  if (was_idle) sleep_while_idle(q);

  if (q->thread < port.queues) {
    mux_output(q);
    if (!q->stopping && !q->paused) header->received = receive_from_port(q);
  }
  header->size = header->received;
  if (port.threads > 1 && !q->stopping) {
    header->size = receive_from_threads(q, header->received);
    measure_room(q);
  }

  uint64_t now = monotonic_nanoseconds();
  if (!was_idle) port.loads[q->thread].busy_nanoseconds += now - q->exchanged_at;
  q->exchanged_at = now;
  if (header->size || header->sent) q->busy_at = now;
  if (unlikely(q->reads_tap) && now - q->tap_read_at >= TAP_INTERVAL_NS) send_for_kernel(q, now);
  uint64_t milliseconds = (now - port.opened_at) / 1000000;
  header->milliseconds = milliseconds;
  header->seconds = milliseconds / 1000;
}

int32_t queue_allocate(struct queue *q) {
  struct rte_mbuf *packet = rte_pktmbuf_alloc(port.pool);
  return packet ? lend(q, packet) : -1;
}

int queue_attach(struct queue *q) {
  // This gives the thread its own cache of the pool.
  if (rte_thread_register() < 0) return rte_errno;
  // By default the kernel may add 50 microseconds to a sleep.
  prctl(PR_SET_TIMERSLACK, 1000);
  q->exchanged_at = monotonic_nanoseconds();
  q->reads_tap = q->thread == 0 && port.tap.fd >= 0;
  q->lent = calloc((port.memory_bytes >> BUFFER_SHIFT) + 1, sizeof *q->lent);
  return q->lent ? 0 : ENOMEM;
}

unsigned queues_drain(void) {
  unsigned count = 0;
  for (unsigned from = 0; from < port.threads; from++) {
    struct handed_packet handed;
    for (unsigned to = 0; to < port.threads; to++) {
      struct rte_ring *ring = port.handover[from][to];
      for (; ring && rte_ring_sc_dequeue_elem(ring, &handed, sizeof handed) == 0; count++) {
        rte_pktmbuf_free(packet_at(handed.buffer));
      }
    }
    void *packet;
    for (; port.output[from] && rte_ring_sc_dequeue(port.output[from], &packet) == 0; count++) rte_pktmbuf_free(packet);
  }
  return count;
}
