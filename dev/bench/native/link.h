// A packet socket on eth0, for the generators that work over a veth.
#pragma once

#include <arpa/inet.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>

#define SLOTS 4096
#define SLOT_BYTES 256

static int link_fd;
static uint8_t *ring;
static unsigned next_slot;

static inline void must(int worked, const char *what) {
  if (worked) return;
  perror(what);
  exit(1);
}

static inline double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

// Nothing arrives before `bind_link`.
static inline void open_link(void) {
  struct tpacket_req shape = {1 << 16, SLOTS * SLOT_BYTES >> 16, SLOT_BYTES, SLOTS};
  must((link_fd = socket(AF_PACKET, SOCK_RAW, 0)) >= 0, "socket");
  must(setsockopt(link_fd, SOL_PACKET, PACKET_QDISC_BYPASS, &(int){1}, sizeof(int)) == 0, "bypass");
  must(setsockopt(link_fd, SOL_PACKET, PACKET_VERSION, &(int){TPACKET_V2}, sizeof(int)) == 0, "version");
  must(setsockopt(link_fd, SOL_PACKET, PACKET_RX_RING, &shape, sizeof shape) == 0, "ring");
  must((ring = mmap(NULL, SLOTS * SLOT_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, link_fd, 0)) != MAP_FAILED, "mmap");
}

static inline void bind_link(uint16_t protocol) {
  struct sockaddr_ll address = {.sll_family = AF_PACKET, .sll_protocol = htons(protocol), .sll_ifindex = if_nametoindex("eth0")};
  must(bind(link_fd, (struct sockaddr *)&address, sizeof address) == 0, "bind");
}

// Returns how many the link took.
static inline unsigned send_frames(struct iovec *frames, unsigned count) {
  struct mmsghdr messages[count];
  for (unsigned i = 0; i < count; i++) messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &frames[i], .msg_iovlen = 1}};
  int sent = sendmmsg(link_fd, messages, count, 0);
  return sent > 0 ? sent : 0;
}

static inline struct tpacket2_hdr *oldest_slot(void) { return (void *)(ring + next_slot * SLOT_BYTES); }

// The start of the oldest frame, which is good until `release_frame`; or NULL.
static inline const uint8_t *next_frame(void) {
  struct tpacket2_hdr *slot = oldest_slot();
  return __atomic_load_n(&slot->tp_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER ? (uint8_t *)slot + slot->tp_mac : NULL;
}

static inline void release_frame(void) {
  __atomic_store_n(&oldest_slot()->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
  next_slot = (next_slot + 1) % SLOTS;
}
