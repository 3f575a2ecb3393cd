// Keeps frames in flight through whatever is at the other end of eth0, and checks each one that comes back.
//
// Each line of standard input is a run's length in seconds, and is answered with a line of JSON.
#include <string.h>

#include "link.h"

#define FRAME 60
#define MOST_FLOWS 4096
#define IN_FLIGHT 512
#define BURST 64
#define SILENCE_SECONDS 1
// The TCP header, which no forwarder changes.
#define TCP_AT 34
#define TCP_BYTES 20

static uint8_t frames[MOST_FLOWS][FRAME];
static unsigned flows, tunnel_bytes;

static unsigned send_burst(uint64_t first) {
  struct iovec parts[BURST];
  for (unsigned i = 0; i < BURST; i++) parts[i] = (struct iovec){frames[(first + i) % flows], FRAME};
  return send_frames(parts, BURST);
}

// A flow's source port is its number, counted from 1.
static unsigned receive(uint64_t *faults) {
  unsigned count = 0;
  for (const uint8_t *frame; (frame = next_frame()); release_frame(), count++) {
    const uint8_t *tcp = frame + tunnel_bytes + TCP_AT;
    unsigned flow = (tcp[0] << 8 | tcp[1]) - 1;
    *faults += flow >= flows || memcmp(tcp, frames[flow] + TCP_AT, TCP_BYTES) != 0;
  }
  return count;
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
  bind_link(ETH_P_IP);
  setlinebuf(stdout);
  for (double seconds; scanf("%lf", &seconds) == 1;) run(seconds);
  return 0;
}
