// Keeps frames in flight through whatever is at the other end of eth0, and checks each one that comes back.
//
// Each line of standard input is a run's length in seconds, and is answered with a line of JSON.
#include <arpa/inet.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>

#define FRAME 60
#define MOST_FLOWS 4096
#define IN_FLIGHT 512
#define BURST 64
#define SLOTS 4096
#define SLOT_BYTES 256
#define SILENCE_SECONDS 1
// The TCP header, which no forwarder changes.
#define TCP_AT 34
#define TCP_BYTES 20

static uint8_t frames[MOST_FLOWS][FRAME], *ring;
static unsigned flows, next_slot, tunnel_bytes;
static int fd;

static void must(int worked, const char *what) {
  if (worked) return;
  perror(what);
  exit(1);
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static void open_link(void) {
  struct tpacket_req shape = {1 << 16, SLOTS * SLOT_BYTES >> 16, SLOT_BYTES, SLOTS};
  struct sockaddr_ll address = {.sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_IP), .sll_ifindex = if_nametoindex("eth0")};
  must((fd = socket(AF_PACKET, SOCK_RAW, 0)) >= 0, "socket");
  must(setsockopt(fd, SOL_PACKET, PACKET_QDISC_BYPASS, &(int){1}, sizeof(int)) == 0, "bypass");
  must(setsockopt(fd, SOL_PACKET, PACKET_VERSION, &(int){TPACKET_V2}, sizeof(int)) == 0, "version");
  must(setsockopt(fd, SOL_PACKET, PACKET_RX_RING, &shape, sizeof shape) == 0, "ring");
  must((ring = mmap(NULL, SLOTS * SLOT_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0)) != MAP_FAILED, "mmap");
  must(bind(fd, (struct sockaddr *)&address, sizeof address) == 0, "bind");
}

static unsigned send_burst(uint64_t first) {
  struct iovec parts[BURST];
  struct mmsghdr messages[BURST];
  for (unsigned i = 0; i < BURST; i++) {
    parts[i] = (struct iovec){frames[(first + i) % flows], FRAME};
    messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &parts[i], .msg_iovlen = 1}};
  }
  int sent = sendmmsg(fd, messages, BURST, 0);
  return sent > 0 ? sent : 0;
}

// A flow's source port is its number, counted from 1.
static unsigned receive(uint64_t *faults) {
  for (unsigned count = 0;; count++, next_slot = (next_slot + 1) % SLOTS) {
    struct tpacket2_hdr *slot = (void *)(ring + next_slot * SLOT_BYTES);
    if (!(__atomic_load_n(&slot->tp_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER)) return count;
    const uint8_t *tcp = (uint8_t *)slot + slot->tp_mac + tunnel_bytes + TCP_AT;
    unsigned flow = (tcp[0] << 8 | tcp[1]) - 1;
    *faults += flow >= flows || memcmp(tcp, frames[flow] + TCP_AT, TCP_BYTES) != 0;
    __atomic_store_n(&slot->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
  }
}

static void run(double seconds) {
  uint64_t sent = 0, received = 0, faults = 0;
  double start = now(), time = start, heard_at = start, idle = 0;
  while ((time < start + seconds || received < sent) && time - heard_at < SILENCE_SECONDS) {
    unsigned out = time < start + seconds && sent + BURST <= received + IN_FLIGHT ? send_burst(sent) : 0;
    unsigned in = receive(&faults);
    double before = time;
    time = now();
    sent += out;
    received += in;
    if (in > 0) heard_at = time;
    if (in + out == 0) idle += time - before;
  }
  printf("{\"sent\":%.0f,\"received\":%.0f,\"faults\":%.0f,\"seconds\":%f,\"idleSeconds\":%f}\n", (double)sent,
         (double)received, (double)faults, time - start, idle);
}

// The arguments are a file of 60-byte frames, and the bytes that the forwarder adds before their IP headers.
int main(int argc, char **argv) {
  FILE *file = argc == 3 ? fopen(argv[1], "rb") : NULL;
  must(file && (flows = fread(frames, FRAME, MOST_FLOWS, file)) > 0, "frames");
  tunnel_bytes = atoi(argv[2]);
  open_link();
  setlinebuf(stdout);
  for (double seconds; scanf("%lf", &seconds) == 1;) run(seconds);
  return 0;
}
