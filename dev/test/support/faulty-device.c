// Preloaded, it makes any DPDK device behave as NICs do that no test can have, and notes what the device is asked.
// Files in the folder $FAULTS switch the faults on. The notes go to the file "calls" there.
#include <dlfcn.h>
#include <net/if.h>
#include <rte_cycles.h>
#include <rte_ethdev.h>
#include <rte_hypervisor.h>
#include <rte_timer.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define EXPORT __attribute__((visibility("default")))
#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

static FILE *open_file(const char *name, const char *mode) {
  char path[512];
  snprintf(path, sizeof path, "%s/%s", getenv("FAULTS"), name);
  return fopen(path, mode);
}

// The number in a file, or 0 if there is none.
static unsigned setting(const char *name) {
  unsigned value = 0;
  FILE *file = open_file(name, "r");
  if (file && fscanf(file, "%u", &value) != 1) value = 0;
  if (file) fclose(file);
  return value;
}

static void note(const char *format, ...) {
  FILE *file = open_file("calls", "a");
  if (!file) return;
  va_list arguments;
  va_start(arguments, format);
  vfprintf(file, format, arguments);
  va_end(arguments);
  fclose(file);
}

// iavf asks its host for the counters, and waits for an answer that may not come.
EXPORT int rte_eth_stats_get(uint16_t id, struct rte_eth_stats *stats) {
  if (setting("stats-hang")) note("stats-hang\n");
  while (setting("stats-hang")) usleep(10000);
  int result = REAL(rte_eth_stats_get)(id, stats);
  stats->imissed = setting("missed");
  if (!setting("stats-fail")) return result;
  note("stats-fail\n");
  memset(stats, 0, sizeof *stats);
  return -EIO;
}

static rte_eth_dev_cb_fn on_reset;

EXPORT int rte_eth_dev_callback_register(uint16_t id, enum rte_eth_event_type event, rte_eth_dev_cb_fn call, void *argument) {
  if (event == RTE_ETH_EVENT_INTR_RESET) on_reset = call;
  return REAL(rte_eth_dev_callback_register)(id, event, call, argument);
}

// ENA asks for a reset from a timer of the thread that started it. Here the first device does, once for each rise of the number.
static void look_for_reset(struct rte_timer *timer, void *argument) {
  (void)timer, (void)argument;
  static unsigned asked;
  if (!on_reset || setting("resets") <= asked) return;
  asked++;
  on_reset(0, RTE_ETH_EVENT_INTR_RESET, NULL, NULL);
}

EXPORT int rte_eth_dev_start(uint16_t id) {
  static struct rte_timer timer;
  if (rte_timer_subsystem_init() == 0) {
    rte_timer_init(&timer);
    rte_timer_reset(&timer, rte_get_timer_hz() / 100, PERIODICAL, rte_lcore_id(), look_for_reset, NULL);
  }
  return REAL(rte_eth_dev_start)(id);
}

static uint16_t use_freed_queue(void *queue, struct rte_mbuf **packets, uint16_t count) {
  (void)queue, (void)packets, (void)count;
  abort();
}

EXPORT int rte_eth_dev_reset(uint16_t id) {
  rte_eth_dev_stop(id);
  rte_eth_fp_ops[id].rx_pkt_burst = rte_eth_fp_ops[id].tx_pkt_burst = use_freed_queue;
  note("reset\n");
  return setting("reset-fails") ? -EAGAIN : 0;
}

EXPORT int rte_eth_dev_configure(uint16_t id, uint16_t rx, uint16_t tx, const struct rte_eth_conf *configuration) {
  note("configure sctp=%d\n", (configuration->rx_adv_conf.rss_conf.rss_hf & RTE_ETH_RSS_SCTP) == RTE_ETH_RSS_SCTP);
  return REAL(rte_eth_dev_configure)(id, rx, tx, configuration);
}

EXPORT int rte_eth_rx_queue_setup(uint16_t id, uint16_t queue, uint16_t slots, unsigned node,
                                  const struct rte_eth_rxconf *configuration, struct rte_mempool *pool) {
  note("rx slots=%u drops=%d\n", slots, configuration && configuration->rx_drop_en);
  return REAL(rte_eth_rx_queue_setup)(id, queue, slots, node, configuration, pool);
}

EXPORT int rte_eth_tx_queue_setup(uint16_t id, uint16_t queue, uint16_t slots, unsigned node,
                                  const struct rte_eth_txconf *configuration) {
  note("tx slots=%u\n", slots);
  return REAL(rte_eth_tx_queue_setup)(id, queue, slots, node, configuration);
}

EXPORT enum rte_hypervisor rte_hypervisor_get(void) { return RTE_HYPERVISOR_HYPERV; }

// vdev_netvsc looks for interfaces to take with this.
EXPORT struct if_nameindex *if_nameindex(void) {
  note("list-interfaces\n");
  return REAL(if_nameindex)();
}
