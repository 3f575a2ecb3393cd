// One packet thread's side of the port. platform/dpdk/exchange.ts has the same layout.
#pragma once

#include "port.h"

#define BATCH_CAPACITY 2048
#define HOLD_CAPACITY 4096
#define BURST 256
// Flag.oversize
#define FLAG_OVERSIZE (1 << 5)
// In place of a thread, in a handover.
#define TO_KERNEL UINT32_MAX

struct exchange_header {
  uint32_t to_send, to_free, to_hand_over;
  uint32_t size, received, sent, refused, invalid, seconds, milliseconds;
};

struct handover {
  uint32_t thread;
  struct handed_packet packet;
};

struct queue {
  unsigned thread;
  // These arrays belong to JavaScript, and nothing in them is trusted.
  struct exchange_header *header;
  int32_t *buffer, *offset, *length, *flags, *freed, *room;
  struct handover *handed;
  // The buffers that JavaScript has now, so that a wrong or repeated one never reaches DPDK.
  int32_t *lent;
  unsigned next_peer;
  uint64_t busy_at, exchanged_at, tap_read_at;
  bool reads_tap;
  bool stopping;
  // The device is being reset.
  bool paused;
};

// Returns 0 or an errno value.
int queue_attach(struct queue *queue);
// Sends, frees and hands over what the last batch left, then fills the next. With nothing to do it may sleep.
void queue_exchange(struct queue *queue);
// Returns a buffer, or -1.
int32_t queue_allocate(struct queue *queue);
void queue_wake(unsigned thread);
// Frees what is left in the rings once the threads have stopped, and returns how many packets that was.
unsigned queues_drain(void);
