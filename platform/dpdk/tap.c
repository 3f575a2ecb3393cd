#include "tap.h"

#include <stdbool.h>
#include <string.h>
#include <unistd.h>

#define MAC_PAIR_BYTES 12
#define TAG_BYTES 4

// Priorities may differ.
static bool has_our_tags(const struct tap *tap, const uint8_t *frame, unsigned length) {
  static const uint8_t type_and_id[TAG_BYTES] = {0xff, 0xff, 0x0f, 0xff};
  if (length < MAC_PAIR_BYTES + tap->tag_bytes) return false;
  for (unsigned i = 0; i < tap->tag_bytes; i++) {
    if ((frame[MAC_PAIR_BYTES + i] ^ tap->tags[i]) & type_and_id[i % TAG_BYTES]) return false;
  }
  return true;
}

void tap_write(const struct tap *tap, struct rte_mbuf *packet) {
  uint8_t *frame = rte_pktmbuf_mtod(packet, uint8_t *);
  unsigned cut = has_our_tags(tap, frame, packet->data_len) ? tap->tag_bytes : 0;
  if (cut) memmove(frame + cut, frame, MAC_PAIR_BYTES);
  // The interface's own counters show a frame that it refuses.
  ssize_t written __rte_unused = write(tap->fd, frame + cut, packet->data_len - cut);
  rte_pktmbuf_free(packet);
}

unsigned tap_read(const struct tap *tap, struct rte_mempool *pool, struct rte_mbuf **packets, unsigned most) {
  unsigned count = 0;
  for (struct rte_mbuf *packet; count < most && (packet = rte_pktmbuf_alloc(pool)); packets[count++] = packet) {
    uint8_t *frame = rte_pktmbuf_mtod(packet, uint8_t *);
    ssize_t room = rte_pktmbuf_tailroom(packet) - tap->tag_bytes, length = read(tap->fd, frame + tap->tag_bytes, room);
    if (length < MAC_PAIR_BYTES || length > room) {
      rte_pktmbuf_free(packet);
      break;
    }
    memmove(frame, frame + tap->tag_bytes, MAC_PAIR_BYTES);
    memcpy(frame + MAC_PAIR_BYTES, tap->tags, tap->tag_bytes);
    packet->pkt_len = packet->data_len = length + tap->tag_bytes;
  }
  return count;
}
