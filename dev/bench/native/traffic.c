#include "traffic.h"

#include <rte_ip.h>
#include <stdio.h>

#include "memif.h"

#define GRE_HEADER 4
#define TCP_SYN 0x02

_Static_assert((uint32_t)(SCATTER * GATHER) == 1, "GATHER undoes SCATTER");

static uint32_t get16(const uint8_t *at) { return at[0] << 8 | at[1]; }
static uint32_t get32(const uint8_t *at) { return get16(at) << 16 | get16(at + 2); }

void read_template(struct template *template, const char *hex) {
  uint8_t *bytes = template->bytes;
  template->length = strlen(hex) / 2;
  if (template->length > MAX_FRAME) fail("A frame is longer than %d bytes", MAX_FRAME);
  for (uint32_t i = 0; i < template->length; i++) {
    if (sscanf(hex + 2 * i, "%2hhx", &bytes[i]) != 1) fail("A frame is not in hexadecimal: %s", hex);
  }
  template->is_ipv4 = get16(bytes + 12) == RTE_ETHER_TYPE_IPV4;
  template->source_at = ETHERNET_HEADER + (template->is_ipv4 ? 12 : 20);
  template->destination_at = ETHERNET_HEADER + (template->is_ipv4 ? 16 : 36);
  template->tcp_at = template->destination_at + 4;
  template->source = get32(bytes + template->source_at);
  template->destination = get32(bytes + template->destination_at);
  template->port = get16(bytes + template->tcp_at);
  template->ip_sum = get16(bytes + IPV4_CHECKSUM) ^ 0xffff;
  template->tcp_sum = get16(bytes + template->tcp_at + TCP_CHECKSUM) ^ 0xffff;
}

static bool differs(const uint8_t *frame, const struct template *model, uint32_t from, uint32_t to) {
  return memcmp(frame + from, model->bytes + from, to - from) != 0;
}

// The forwarder may choose its own MAC address, TTL, IPv4 id, DF bit and IPv6 flow label.
static const char *check_outer_header(const uint8_t *frame, const struct template *model) {
  const uint32_t ip = ETHERNET_HEADER, gre = model->destination_at + 4;
  if (differs(frame, model, 0, 6)) return "not addressed to the next hop";
  if (differs(frame, model, 12, ip + 1)) return "a wrong EtherType or IP version";
  if (model->is_ipv4) {
    bool is_fragment = get16(frame + ip + 6) & ~RTE_IPV4_HDR_DF_FLAG;
    if (differs(frame, model, ip + 1, ip + 4) || is_fragment || frame[ip + 8] == 0 ||
        differs(frame, model, ip + 9, ip + 10) || differs(frame, model, ip + 12, ip + 16)) {
      return "a wrong outer IPv4 header";
    }
    if (rte_raw_cksum(frame + ip, 20) != 0xffff) return "a wrong outer checksum";
  } else if (frame[ip + 1] >> 4 != 0 || differs(frame, model, ip + 4, ip + 7) || frame[ip + 7] == 0 ||
             differs(frame, model, ip + 8, model->destination_at)) {
    return "a wrong outer IPv6 header";
  }
  return differs(frame, model, gre, gre + GRE_HEADER) ? "a wrong GRE header" : NULL;
}

const char *check_frame(const struct traffic *traffic, struct peer *peer, const uint8_t *frame, uint32_t length) {
  if (length != returned_length(traffic, peer)) return "a wrong length";
  uint32_t backend = 0;
  if (peer->tunnels) {
    const char *fault = check_outer_header(frame, &traffic->tunnelled);
    if (fault) return fault;
    backend = get32(frame + traffic->tunnelled.destination_at) - traffic->tunnelled.destination;
    if (backend >= traffic->backends) return "an unknown backend";
  }

  // From here on, the offsets of the frame that was sent apply.
  const uint8_t *inner = frame + length - traffic->ack.length;
  const struct template *sent = inner[traffic->ack.tcp_at + TCP_FLAGS] & TCP_SYN ? &traffic->syn : &traffic->ack;
  uint32_t bits = get16(inner + sent->tcp_at) << ADDRESS_BITS | (get32(inner + sent->source_at) & ADDRESS_MASK);
  uint32_t flow = bits * GATHER;
  uint8_t expected[MAX_FRAME];
  write_frame(expected, sent, flow, traffic->vips);
  if (memcmp(inner + ETHERNET_HEADER, expected + ETHERNET_HEADER, sent->length - ETHERNET_HEADER) != 0) {
    return "a changed inner packet";
  }

  // The flows of a flood are seen only once.
  if (flow >= traffic->flows) return NULL;
  if (peer->backend_of[flow] == 0) peer->backend_of[flow] = backend + 1;
  return peer->backend_of[flow] == backend + 1 ? NULL : "a flow on a second backend";
}
