// Keeps frames in flight through one forwarder at a time, and checks what comes back.
//
// Each line of standard input is a run, "PORT PATTERN PACKETS SECONDS CHECK_EVERY MPPS". It ends when either
// bound is reached, and is answered with a line of JSON. Between runs the generator sleeps. With an MPPS of 0 it
// sends as fast as frames come back; with any other it sends at that rate, and times the round trips.
#include <inttypes.h>
#include <rte_cycles.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "memif.h"
#include "traffic.h"

// Fewer than a memif ring holds, so that no ring ever refuses a frame.
#define IN_FLIGHT 768
// A forwarder that returns nothing for this long has lost the frames in flight.
#define SILENCE_SECONDS 5
#define CONNECT_SECONDS 30

enum pattern {
  OPEN,    // a SYN of each flow, in turn
  SWEEP,   // an ACK of each flow, in turn
  RANDOM,  // ACKs of flows drawn at random
  FLOOD,   // SYNs of flows that were never seen before
};
static const char *const PATTERN_NAMES[] = {"open", "sweep", "random", "flood"};

struct port {
  struct peer peer;
  // Where RANDOM and FLOOD go on from.
  uint64_t random;
  uint32_t next_new_flow;
};

struct run {
  uint16_t port;
  enum pattern pattern;
  uint64_t packets, check_every, next_check;
  uint64_t sent, received, checked, faults;
  // The time until the last frame came back, and the part of it with nothing to do. In TSC cycles.
  uint64_t cycles, idle_cycles;
  // Cycles from one frame to the next, or 0.
  double gap;
  const char *first_fault;
  // The first faulty frame, or else the last one that was checked.
  uint8_t example[MAX_FRAME];
  uint32_t example_length;
};

// Round trips, counted in steps of a tenth of a microsecond. The last step also counts all longer ones.
#define STEPS_A_MICROSECOND 10
static uint32_t round_trips[10000 * STEPS_A_MICROSECOND];

static struct traffic traffic;
static struct port ports[RTE_MAX_ETHPORTS];

// Draws with the high half of a linear congruential generator (Knuth's MMIX constants).
static uint32_t random_flow(uint64_t *state) {
  *state = *state * 6364136223846793005u + 1442695040888963407u;
  return scale(*state >> 32, traffic.flows);
}

static void send_burst(struct run *run, struct rte_mbuf **packets, unsigned count) {
  struct port *port = &ports[run->port];
  const struct template template = run->pattern == OPEN || run->pattern == FLOOD ? traffic.syn : traffic.ack;
  const bool is_random = run->pattern == RANDOM;
  const uint32_t first = run->pattern == FLOOD ? port->next_new_flow : run->sent, vips = traffic.vips;
  uint64_t random = port->random;
  for (unsigned i = 0; i < count; i++) {
    uint32_t flow = is_random ? random_flow(&random) : first + i;
    write_frame(rte_pktmbuf_mtod(packets[i], uint8_t *), &template, flow, vips);
    packets[i]->pkt_len = packets[i]->data_len = template.length;
  }
  port->random = random;

  unsigned sent = rte_eth_tx_burst(run->port, 0, packets, count);
  if (sent < count) rte_pktmbuf_free_bulk(packets + sent, count - sent);
  if (run->pattern == FLOOD) port->next_new_flow += sent;
  run->sent += sent;
}

static void check_packet(struct run *run, const struct rte_mbuf *packet) {
  const uint8_t *frame = rte_pktmbuf_mtod(packet, const uint8_t *);
  const char *fault = check_frame(&traffic, &ports[run->port].peer, frame, packet->pkt_len);
  run->checked++;
  run->faults += fault != NULL;
  if (run->first_fault) return;
  run->first_fault = fault;
  run->example_length = RTE_MIN(packet->data_len, MAX_FRAME);
  memcpy(run->example, frame, MAX_FRAME);
}

static unsigned receive_burst(struct run *run, struct rte_mbuf **packets) {
  unsigned count = rte_eth_rx_burst(run->port, 0, packets, BURST);
  for (; run->next_check < run->received + count; run->next_check += run->check_every) {
    check_packet(run, packets[run->next_check - run->received]);
  }
  run->received += count;
  return count;
}

// Frames come back in order, so the last `count` of them were due at known times.
static void time_round_trips(const struct run *run, unsigned count, uint64_t elapsed) {
  const double steps_a_cycle = 1e6 * STEPS_A_MICROSECOND / rte_get_tsc_hz();
  for (uint64_t frame = run->received - count; frame < run->received; frame++) {
    uint64_t steps = (elapsed - frame * run->gap) * steps_a_cycle;
    round_trips[RTE_MIN(steps, RTE_DIM(round_trips) - 1)]++;
  }
}

static double round_trip_at(const struct run *run, double share) {
  unsigned step = 0;
  for (uint64_t below = 0; (below += round_trips[step]) < share * run->received;) step++;
  return (double)step / STEPS_A_MICROSECOND;
}

static void drive(struct run *run, double seconds) {
  const uint64_t start = rte_rdtsc(), end = start + seconds * rte_get_tsc_hz();
  const uint64_t silence = SILENCE_SECONDS * rte_get_tsc_hz();
  uint64_t now = start, heard_at = start;
  while ((run->sent < run->packets || run->received < run->sent) && now - heard_at < silence) {
    struct rte_mbuf *packets[BURST];
    unsigned count = receive_burst(run, packets);
    if (now >= end) run->packets = run->sent;
    uint64_t due = run->packets;
    if (run->gap > 0) {
      uint64_t elapsed = rte_rdtsc() - start;
      time_round_trips(run, count, elapsed);
      due = RTE_MIN(due, (uint64_t)(elapsed / run->gap) + 1);
    }

    // The buffers that came in go out again, which spares the pool a free and an allocation for each.
    unsigned wanted = RTE_MIN(RTE_MIN(IN_FLIGHT + run->received, due) - run->sent, (uint64_t)BURST);
    if (wanted < count) rte_pktmbuf_free_bulk(packets + wanted, count - wanted);
    if (wanted > count && rte_pktmbuf_alloc_bulk(packet_pool(), packets + count, wanted - count) != 0) {
      fail("The packet pool is empty");
    }
    if (wanted > 0) send_burst(run, packets, wanted);

    uint64_t before = now;
    now = rte_rdtsc();
    if (count > 0) heard_at = now;
    if (count == 0 && wanted == 0) run->idle_cycles += now - before;
  }
  run->cycles = now - start;
}

static void wait_for_link(uint16_t port) {
  struct rte_eth_link link;
  for (int waited = 0; rte_eth_link_get_nowait(port, &link) != 0 || !link.link_status; waited++) {
    if (waited == 1000 * CONNECT_SECONDS) fail("Nothing is connected to port %u", port);
    usleep(1000);
  }
}

static unsigned backends_seen(const struct peer *peer) {
  bool seen[1 + MAX_BACKENDS] = {0};
  for (uint32_t flow = 0; flow < traffic.flows; flow++) seen[peer->backend_of[flow]] = true;
  unsigned count = 0;
  for (unsigned backend = 1; backend <= MAX_BACKENDS; backend++) count += seen[backend];
  return count;
}

static void reply(const struct run *run) {
  printf("{\"sent\":%" PRIu64 ",\"received\":%" PRIu64 ",\"checked\":%" PRIu64 ",\"faults\":%" PRIu64, run->sent,
         run->received, run->checked, run->faults);
  printf(",\"seconds\":%.9f,\"idleSeconds\":%.9f", (double)run->cycles / rte_get_tsc_hz(),
         (double)run->idle_cycles / rte_get_tsc_hz());
  if (run->pattern == SWEEP) printf(",\"backends\":%u", backends_seen(&ports[run->port].peer));
  if (run->gap > 0) printf(",\"median\":%.1f,\"p99\":%.1f", round_trip_at(run, 0.5), round_trip_at(run, 0.99));
  if (run->first_fault) printf(",\"fault\":\"%s\"", run->first_fault);
  printf(",\"example\":\"");
  for (uint32_t i = 0; i < run->example_length; i++) printf("%02x", run->example[i]);
  printf("\"}\n");
}

static void obey(const char *line) {
  struct run run = {0};
  char name[16];
  double seconds, mpps;
  int fields = sscanf(line, "%" SCNu16 " %15s %" SCNu64 " %lf %" SCNu64 " %lf", &run.port, name, &run.packets,
                      &seconds, &run.check_every, &mpps);
  if (fields != 6 || !rte_eth_dev_is_valid_port(run.port) || run.check_every == 0) fail("Bad run: %s", line);
  while (strcmp(name, PATTERN_NAMES[run.pattern]) != 0) {
    if (++run.pattern == RTE_DIM(PATTERN_NAMES)) fail("Unknown pattern: %s", name);
  }
  if (mpps > 0) run.gap = rte_get_tsc_hz() / (1e6 * mpps);
  memset(round_trips, 0, sizeof round_trips);
  wait_for_link(run.port);
  drive(&run, seconds);
  reply(&run);
}

int main(int argc, char **argv) {
  if (argc < 10 || argc % 2 != 0) fail("Usage: generator CPU FLOWS VIPS BACKENDS SYN ACK TUNNELLED (echo|gre VDEV)…");
  traffic.flows = strtoul(argv[2], NULL, 10);
  traffic.vips = strtoul(argv[3], NULL, 10);
  traffic.backends = strtoul(argv[4], NULL, 10);
  if (traffic.backends > MAX_BACKENDS) fail("The limit is %d backends", MAX_BACKENDS);
  read_template(&traffic.syn, argv[5]);
  read_template(&traffic.ack, argv[6]);
  read_template(&traffic.tunnelled, argv[7]);

  start_dpdk(argv[1]);
  for (int i = 8; i < argc; i += 2) {
    open_port(argv[i + 1]);
    struct peer peer = {.tunnels = strcmp(argv[i], "gre") == 0, .backend_of = calloc(traffic.flows, 1)};
    if (!peer.backend_of) fail("No memory for %" PRIu32 " flows", traffic.flows);
    ports[(i - 8) / 2] = (struct port){.peer = peer, .next_new_flow = traffic.flows};
  }

  setlinebuf(stdout);
  puts("{\"ready\":true}");
  for (char line[128]; fgets(line, sizeof line, stdin);) obey(line);
  return 0;
}
