#include "packet-socket.h"

#include <arpa/inet.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/pkt_sched.h>
#include <linux/virtio_net.h>
#include <net/if.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "checksum.h"

#define RING_BYTES (8u << 20)
#define BLOCK_BYTES (1u << 16)
// Covers the kernel's headers at the start of a slot.
#define SLOT_OVERHEAD 128
#define SEND_BUFFER_BYTES (4 << 20)
#define SEND_BURST 64
#define SCTP_CHECKSUM_OFFSET 8

static int set_option(int fd, int level, int name, int value) {
  return setsockopt(fd, level, name, &value, sizeof value);
}

// Keeps `bytes` of each frame that was sent to this host. Others' frames reach a veth, and so do our own.
static int set_filter(int fd, uint32_t bytes) {
  struct sock_filter code[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, SKF_AD_OFF + SKF_AD_PKTTYPE),
      BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, PACKET_OTHERHOST, 1, 0),
      BPF_STMT(BPF_RET | BPF_K, bytes),
      BPF_STMT(BPF_RET | BPF_K, 0),
  };
  struct sock_fprog program = {RTE_DIM(code), code};
  return setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program);
}

static int bind_to(int fd, int interface, uint16_t protocol) {
  struct sockaddr_ll address = {.sll_family = AF_PACKET, .sll_protocol = htons(protocol), .sll_ifindex = interface};
  return bind(fd, (struct sockaddr *)&address, sizeof address);
}

static int open_receiver(struct packet_socket *s, int interface, unsigned frame_bytes) {
  s->slot_bytes = rte_align32pow2(frame_bytes + SLOT_OVERHEAD);
  s->slots = RING_BYTES / s->slot_bytes;
  struct tpacket_req ring = {BLOCK_BYTES, RING_BYTES / BLOCK_BYTES, s->slot_bytes, s->slots};
  if ((s->rx_fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0)) < 0 || set_filter(s->rx_fd, 0) < 0 ||
      set_option(s->rx_fd, SOL_PACKET, PACKET_VERSION, TPACKET_V2) < 0 ||
      set_option(s->rx_fd, SOL_PACKET, PACKET_VNET_HDR, 1) < 0 ||
      setsockopt(s->rx_fd, SOL_PACKET, PACKET_RX_RING, &ring, sizeof ring) < 0) {
    return -1;
  }
  // This spares the kernel a copy of each frame that we send. The filter does without it.
  set_option(s->rx_fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1);
  s->ring = mmap(NULL, RING_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, s->rx_fd, 0);
  return s->ring == MAP_FAILED ? -1 : bind_to(s->rx_fd, interface, ETH_P_ALL);
}

static int open_sender(struct packet_socket *s, int interface) {
  if ((s->tx_fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0)) < 0) return -1;
  if (set_option(s->tx_fd, SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER_BYTES) < 0) {
    set_option(s->tx_fd, SOL_SOCKET, SO_SNDBUF, SEND_BUFFER_BYTES);
  }
  // When the link is full, BGP, BFD, ARP and health checks must not queue behind what we forward.
  if (set_option(s->tx_fd, SOL_SOCKET, SO_PRIORITY, TC_PRIO_BULK) < 0) return -1;
  return bind_to(s->tx_fd, interface, 0);
}

static int share_by_flow(struct packet_socket *sockets, unsigned count) {
  int group = (PACKET_FANOUT_HASH | PACKET_FANOUT_FLAG_UNIQUEID) << 16;
  if (set_option(sockets[0].rx_fd, SOL_PACKET, PACKET_FANOUT, group) < 0 ||
      getsockopt(sockets[0].rx_fd, SOL_PACKET, PACKET_FANOUT, &group, &(socklen_t){sizeof group}) < 0) {
    return -1;
  }
  group = (PACKET_FANOUT_HASH << 16) | (group & 0xffff);
  for (unsigned i = 1; i < count; i++) {
    if (set_option(sockets[i].rx_fd, SOL_PACKET, PACKET_FANOUT, group) < 0) return -1;
  }
  return 0;
}

int packet_sockets_open(struct packet_socket *sockets, unsigned count, const char *name, unsigned frame_bytes) {
  int interface = if_nametoindex(name);
  if (interface == 0) return errno;
  for (unsigned i = 0; i < count; i++) {
    if (open_receiver(&sockets[i], interface, frame_bytes) < 0 || open_sender(&sockets[i], interface) < 0) return errno;
  }
  if (count > 1 && share_by_flow(sockets, count) < 0) return errno;
  // Until now each socket would have had its own copy of every frame.
  for (unsigned i = 0; i < count; i++) {
    if (set_filter(sockets[i].rx_fd, UINT32_MAX) < 0) return errno;
  }
  return 0;
}

void packet_socket_close(struct packet_socket *s) {
  munmap(s->ring, RING_BYTES);
  close(s->rx_fd);
  close(s->tx_fd);
}

unsigned packet_socket_receive(struct packet_socket *s, struct rte_mempool *pool, struct rte_mbuf **packets,
                               unsigned most) {
  unsigned count = 0;
  while (count < most) {
    struct tpacket2_hdr *slot = (void *)(s->ring + s->next_slot * s->slot_bytes);
    if (!(__atomic_load_n(&slot->tp_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER)) break;
    struct rte_mbuf *packet = rte_pktmbuf_alloc(pool);
    if (!packet) break;

    uint8_t *frame = (uint8_t *)slot + slot->tp_mac;
    struct virtio_net_hdr offload;
    memcpy(&offload, frame - sizeof offload, sizeof offload);
    packet->pkt_len = slot->tp_len;
    packet->data_len = RTE_MIN(slot->tp_snaplen, (uint32_t)rte_pktmbuf_tailroom(packet));
    memcpy(rte_pktmbuf_mtod(packet, void *), frame, packet->data_len);
    if (offload.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM && offload.csum_offset != SCTP_CHECKSUM_OFFSET) {
      unsigned start = offload.csum_start;
      finish_checksum(rte_pktmbuf_mtod(packet, uint8_t *), packet->data_len, start, start + offload.csum_offset);
    }

    __atomic_store_n(&slot->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    s->next_slot = (s->next_slot + 1) % s->slots;
    packets[count++] = packet;
  }
  return count;
}

unsigned packet_socket_send(struct packet_socket *s, struct rte_mbuf **packets, unsigned count) {
  struct iovec frames[SEND_BURST];
  struct mmsghdr messages[SEND_BURST];
  unsigned sent = 0;
  for (unsigned done = 0; done < count;) {
    unsigned burst = RTE_MIN(count - done, (unsigned)SEND_BURST);
    for (unsigned i = 0; i < burst; i++) {
      frames[i] = (struct iovec){rte_pktmbuf_mtod(packets[done + i], void *), packets[done + i]->data_len};
      messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &frames[i], .msg_iovlen = 1}};
    }
    int taken = sendmmsg(s->tx_fd, messages, burst, 0);
    if (taken < 0 && errno == EAGAIN) break;
    // Any other error concerns the first frame alone.
    done += taken > 0 ? taken : 1;
    sent += taken > 0 ? taken : 0;
  }
  rte_pktmbuf_free_bulk(packets, count);
  return sent;
}

uint64_t packet_socket_missed(struct packet_socket *s) {
  struct tpacket_stats stats;
  // Reading resets the kernel's count.
  if (getsockopt(s->rx_fd, SOL_PACKET, PACKET_STATISTICS, &stats, &(socklen_t){sizeof stats}) == 0) {
    s->missed += stats.tp_drops;
  }
  return s->missed;
}
