// The frames of each flow, and the check of what a forwarder makes of them.
//
// Flow n is a template frame plus the 32 bits of n * SCATTER: 17 go into the end of the source address, and
// 15 into the source port. So no two flows are alike, and a frame names its flow.
#pragma once

#include <rte_byteorder.h>
#include <rte_common.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define MAX_FRAME 128
#define MAX_BACKENDS 255
#define ETHERNET_HEADER 14
#define IPV4_CHECKSUM (ETHERNET_HEADER + 10)
#define TCP_CHECKSUM 16
#define TCP_FLAGS 13

#define SCATTER 0x9e3779b1u
#define GATHER 0x0e8b2f51u  // SCATTER * GATHER is 1, modulo 2^32.
#define ADDRESS_BITS 17
#define ADDRESS_MASK ((1u << ADDRESS_BITS) - 1)

// A TCP frame in which the bits that vary are 0.
struct template {
  uint8_t bytes[MAX_FRAME];
  bool is_ipv4;
  uint32_t length;
  // Offsets: the last 32 bits of each address, and the TCP header.
  uint32_t source_at, destination_at, tcp_at;
  // The template's own values there, and the sums behind its checksums.
  uint32_t source, destination, port, ip_sum, tcp_sum;
};

struct traffic {
  struct template syn, ack;
  // The ACK as it should come back from the first backend. Backends and VIPs have consecutive addresses.
  struct template tunnelled;
  uint32_t flows, vips, backends;
};

// What is known of one forwarder.
struct peer {
  bool tunnels;
  // For each flow, 1 more than the number of its backend, or 0 until it has been seen.
  uint8_t *backend_of;
};

void read_template(struct template *template, const char *hex);

// How long a frame is when it comes back.
static inline uint32_t returned_length(const struct traffic *traffic, const struct peer *peer) {
  return peer->tunnels ? traffic->tunnelled.length : traffic->ack.length;
}

// Returns what is wrong with a frame that came back, or NULL.
const char *check_frame(const struct traffic *traffic, struct peer *peer, const uint8_t *frame, uint32_t length);

static inline void put16(uint8_t *at, uint16_t value) { memcpy(at, &(uint16_t){rte_cpu_to_be_16(value)}, 2); }
static inline void put32(uint8_t *at, uint32_t value) { memcpy(at, &(uint32_t){rte_cpu_to_be_32(value)}, 4); }

static inline uint16_t checksum_of(uint32_t sum) {
  sum = (sum & 0xffff) + (sum >> 16);
  return ~(sum + (sum >> 16));
}

// Spreads 32 random bits evenly over the numbers below `count`.
static inline uint32_t scale(uint32_t bits, uint32_t count) { return (uint64_t)bits * count >> 32; }

// Writes a flow's frame into a buffer of at least MAX_FRAME bytes.
static inline void write_frame(uint8_t *restrict frame, const struct template *restrict template, uint32_t flow,
                               uint32_t vips) {
  uint32_t bits = flow * SCATTER;
  uint32_t address = bits & ADDRESS_MASK, port = bits >> ADDRESS_BITS, vip = scale(bits, vips);
  memcpy(frame, template->bytes, 64);
  if (template->length > 64) memcpy(frame + 64, template->bytes + 64, MAX_FRAME - 64);
  put32(frame + template->source_at, template->source + address);
  put32(frame + template->destination_at, template->destination + vip);
  put16(frame + template->tcp_at, template->port + port);
  // What is added to a field is added to each sum that covers it (RFC 1071).
  put16(frame + template->tcp_at + TCP_CHECKSUM, checksum_of(template->tcp_sum + address + vip + port));
  if (template->is_ipv4) put16(frame + IPV4_CHECKSUM, checksum_of(template->ip_sum + address + vip));
}
