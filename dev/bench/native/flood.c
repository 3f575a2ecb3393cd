// Offers frames on eth0 at a fixed rate, whatever comes back, and notes the backend of each watched flow.
//
// The arguments are a file of frames, the frames a second, and how many to send. It prints a line of JSON when it
// has sent them, and another, about what came back, when its standard input ends.
#include <linux/filter.h>
#include <poll.h>
#include <stdbool.h>
#include <string.h>
#include <unistd.h>

#include "link.h"

#define MOST_FRAMES 16384
#define MOST_BYTES 1514
#define BURST 64
#define MOST_FLOWS 4096

#define IP_AT 14
#define IPV4_BYTES 20
#define IPV4_PROTOCOL 9
#define IPV4_CHECKSUM 10
#define IPV4_SOURCE 12
#define IPV4_DESTINATION 16
#define IPV6_SOURCE_END 20
#define GRE_BYTES 4

// A frame that varies has another source in each pass over the file, from among this many.
#define SOURCES (1 << 22)
// A watched flow comes from 198.18.0.7, and its source port is its number.
static const uint8_t WATCHED[] = {198, 18, 0, 7};
// The source of the frames that we send, and the balancer's next hop.
static const uint8_t OWN_MAC[] = {2, 0, 0, 0, 0, 0x99};

// In the file, only `length` of the bytes follow.
struct frame {
  uint16_t length, varies;
  uint8_t bytes[MOST_BYTES];
};

static struct frame frames[MOST_FRAMES];
static unsigned frame_count;
static uint32_t backend_of[MOST_FLOWS];
static uint64_t returned, moved;

static void read_frames(const char *path) {
  FILE *file = fopen(path, "rb");
  must(file != NULL, path);
  for (struct frame *f = frames; frame_count < MOST_FRAMES && fread(f, 4, 1, file) == 1; f++, frame_count++) {
    must(f->length <= MOST_BYTES && fread(f->bytes, f->length, 1, file) == 1, "a frame");
  }
  must(frame_count > 0 && fgetc(file) == EOF, "the number of frames");
}

static uint32_t get32(const uint8_t *at) { return (uint32_t)at[0] << 24 | at[1] << 16 | at[2] << 8 | at[3]; }

// Transport checksums go wrong, which no balancer looks at.
static void vary(uint8_t *frame, uint32_t pass) {
  uint8_t *ip = frame + IP_AT;
  bool is_ipv4 = ip[0] >> 4 == 4;
  uint8_t *source = ip + (is_ipv4 ? IPV4_SOURCE : IPV6_SOURCE_END);
  memcpy(source, &(uint32_t){htonl(get32(source) / SOURCES * SOURCES + pass % SOURCES)}, 4);
  if (!is_ipv4) return;
  uint32_t sum = 0;
  for (unsigned i = 0; i < IPV4_BYTES; i += 2) sum += i == IPV4_CHECKSUM ? 0 : ip[i] << 8 | ip[i + 1];
  sum = (sum & 0xffff) + (sum >> 16);
  memcpy(ip + IPV4_CHECKSUM, &(uint16_t){htons(~(sum + (sum >> 16)))}, 2);
}

// A burst stays within one pass.
static unsigned send_burst(uint64_t sent, uint64_t left, uint32_t first_pass) {
  struct iovec parts[BURST];
  unsigned count = 0;
  for (unsigned at = sent % frame_count; count < BURST && count < left && at < frame_count; at++) {
    if (frames[at].varies) vary(frames[at].bytes, first_pass + sent / frame_count);
    parts[count++] = (struct iovec){frames[at].bytes, frames[at].length};
  }
  return send_frames(parts, count);
}

static void receive(void) {
  for (const uint8_t *frame; (frame = next_frame()); release_frame()) {
    returned++;
    const uint8_t *outer = frame + IP_AT, *inner = outer + IPV4_BYTES + GRE_BYTES;
    bool is_gre = outer[0] >> 4 == 4 && outer[IPV4_PROTOCOL] == IPPROTO_GRE;
    if (!is_gre || inner[0] >> 4 != 4 || memcmp(inner + IPV4_SOURCE, WATCHED, sizeof WATCHED) != 0) continue;
    uint32_t *known = &backend_of[(get32(inner + IPV4_BYTES) >> 16) % MOST_FLOWS];
    uint32_t backend = get32(outer + IPV4_DESTINATION);
    moved += *known != 0 && *known != backend;
    *known = backend;
  }
}

// Leaves out what the two kernels say to each other.
static void keep_only_ours(void) {
  struct sock_filter code[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 2),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, get32(OWN_MAC + 2), 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SLOT_BYTES / 2),
      BPF_STMT(BPF_RET | BPF_K, 0),
  };
  struct sock_fprog program = {sizeof code / sizeof *code, code};
  must(setsockopt(link_fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program) == 0, "filter");
}

static void offer(double rate, uint64_t count) {
  double start = now();
  // So that the flows of one run are not those of the last.
  uint32_t first_pass = (uint64_t)(start * 1e6);
  for (uint64_t sent = 0; sent < count; receive()) {
    double early = sent / rate - (now() - start);
    if (early > 0) usleep(1e6 * early);
    unsigned taken = send_burst(sent, count - sent, first_pass);
    // A link that is down or full takes nothing.
    if (taken == 0) usleep(1000);
    sent += taken;
  }
  printf("{\"seconds\":%f}\n", now() - start);
}

static void report(void) {
  struct tpacket_stats stats;
  must(getsockopt(link_fd, SOL_PACKET, PACKET_STATISTICS, &stats, &(socklen_t){sizeof stats}) == 0, "statistics");
  printf("{\"returned\":%.0f,\"moved\":%.0f,\"backends\":[", (double)returned + stats.tp_drops, (double)moved);
  for (unsigned flow = 0; flow < MOST_FLOWS; flow++) printf("%s%u", flow ? "," : "", backend_of[flow]);
  puts("]}");
}

int main(int argc, char **argv) {
  must(argc == 4, "arguments");
  read_frames(argv[1]);
  open_link();
  keep_only_ours();
  bind_link(ETH_P_ALL);
  setlinebuf(stdout);
  offer(atof(argv[2]), atoll(argv[3]));
  while (poll(&(struct pollfd){.fd = STDIN_FILENO, .events = POLLIN}, 1, 1) == 0) receive();
  receive();
  report();
  return 0;
}
