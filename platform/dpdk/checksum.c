#include "checksum.h"

#include <netinet/in.h>
#include <rte_ether.h>
#include <rte_ip.h>
#include <string.h>

#define ETHERNET_TYPE 12
#define FRAGMENT_BITS 0x3fff
#define TCP_CHECKSUM 16
#define UDP_CHECKSUM 6
#define GRE_CHECKSUM 0x80
#define GRE_KEY 0x20
#define GRE_SEQUENCE 0x10

static inline unsigned read16(const uint8_t *at) { return at[0] << 8 | at[1]; }

void finish_checksum(uint8_t *frame, unsigned length, unsigned start, unsigned field) {
  if (field + 2 > length) return;
  uint16_t sum = ~rte_raw_cksum(frame + start, length - start);
  if (sum == 0) sum = 0xffff;
  memcpy(frame + field, &sum, sizeof sum);
}

static void finish_packet(uint8_t *ip, unsigned room, bool may_be_tunnel) {
  if (room < sizeof(struct rte_ipv4_hdr)) return;
  bool is_ipv4 = ip[0] >> 4 == 4;
  unsigned length = is_ipv4 ? read16(ip + 2) : sizeof(struct rte_ipv6_hdr) + read16(ip + 4);
  unsigned at = is_ipv4 ? 4u * (ip[0] & 15) : sizeof(struct rte_ipv6_hdr), protocol = ip[is_ipv4 ? 9 : 6];
  // A sender finishes the checksum before it fragments.
  if (length > room || (is_ipv4 && (read16(ip + 6) & FRAGMENT_BITS))) return;
  while (!is_ipv4 && at + 8 <= length &&
         (protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_DSTOPTS || protocol == IPPROTO_ROUTING)) {
    protocol = ip[at];
    at += 8 + 8 * ip[at + 1];
  }
  if (at + 8 > length) return;

  if (protocol == IPPROTO_TCP || protocol == IPPROTO_UDP) {
    unsigned field = at + (protocol == IPPROTO_TCP ? TCP_CHECKSUM : UDP_CHECKSUM);
    uint32_t sum = protocol + length - at;
    sum += rte_be_to_cpu_16(is_ipv4 ? rte_raw_cksum(ip + 12, 8) : rte_raw_cksum(ip + 8, 32));
    sum = (sum & 0xffff) + (sum >> 16);
    sum = (sum & 0xffff) + (sum >> 16);
    if (field + 2 <= length && read16(ip + field) == sum) finish_checksum(ip, length, at, field);
  } else if (may_be_tunnel && (protocol == IPPROTO_GRE || protocol == IPPROTO_IPIP || protocol == IPPROTO_IPV6)) {
    if (protocol == IPPROTO_GRE) at += 4 + 4 * __builtin_popcount(ip[at] & (GRE_CHECKSUM | GRE_KEY | GRE_SEQUENCE));
    if (at < length) finish_packet(ip + at, length - at, false);
  }
}

void finish_unmarked_checksum(uint8_t *frame, unsigned length) {
  for (unsigned at = ETHERNET_TYPE; at + 2 <= length; at += sizeof(struct rte_vlan_hdr)) {
    unsigned type = read16(frame + at);
    if (type == RTE_ETHER_TYPE_IPV4 || type == RTE_ETHER_TYPE_IPV6) finish_packet(frame + at + 2, length - at - 2, true);
    if (type != RTE_ETHER_TYPE_VLAN && type != RTE_ETHER_TYPE_QINQ) return;
  }
}
