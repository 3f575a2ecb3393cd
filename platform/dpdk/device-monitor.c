#include "device-monitor.h"

#include <errno.h>
#include <pthread.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <semaphore.h>
#include <unistd.h>
#ifdef RTE_LIB_TIMER
#include <rte_timer.h>
#endif

#include "device.h"

#define LOOK_US 50000
#define LOOKS_TO_COUNT 4
#define LOOKS_TO_RETRY 20

static struct {
  pthread_t thread;
  struct device_settings settings;
  sem_t started;
  struct failure start_failure;
  bool stopping;
  // Drivers set these from DPDK's interrupt thread.
  bool wants_reset[RTE_MAX_ETHPORTS], recovering[RTE_MAX_ETHPORTS];
  struct rte_eth_stats last_stats;
  // Only this thread touches `state`. Others get `published`, under the lock.
  struct device_state state, published;
  pthread_mutex_t lock;
} monitor = {.lock = PTHREAD_MUTEX_INITIALIZER};

static bool is_set(const bool *flag) { return __atomic_load_n(flag, __ATOMIC_ACQUIRE); }
static void set_flag(bool *flag, bool value) { __atomic_store_n(flag, value, __ATOMIC_RELEASE); }

static bool is_set_for_any(const bool *flags) {
  for (unsigned id = 0; id < RTE_MAX_ETHPORTS; id++) {
    if (is_set(&flags[id])) return true;
  }
  return false;
}

static const enum rte_eth_event_type RESET_EVENTS[] = {RTE_ETH_EVENT_INTR_RESET, RTE_ETH_EVENT_ERR_RECOVERING,
                                                       RTE_ETH_EVENT_RECOVERY_SUCCESS, RTE_ETH_EVENT_RECOVERY_FAILED};

static int note_event(uint16_t id, enum rte_eth_event_type event, void *argument, void *result) {
  (void)argument, (void)result;
  if (event == RTE_ETH_EVENT_INTR_RESET || event == RTE_ETH_EVENT_RECOVERY_FAILED) set_flag(&monitor.wants_reset[id], true);
  set_flag(&monitor.recovering[id], event == RTE_ETH_EVENT_ERR_RECOVERING);
  return 0;
}

static void publish(void) {
  pthread_mutex_lock(&monitor.lock);
  monitor.published = monitor.state;
  pthread_mutex_unlock(&monitor.lock);
}

struct device_state monitor_read(void) {
  pthread_mutex_lock(&monitor.lock);
  struct device_state state = monitor.published;
  pthread_mutex_unlock(&monitor.lock);
  return state;
}

static void read_link(void) {
  struct rte_eth_link link;
  int result = rte_eth_link_get_nowait(port.device, &link);
  monitor.state.up = result == -ENOTSUP || (result == 0 && link.link_status == RTE_ETH_LINK_UP);
  monitor.state.resetting = false;
  publish();
}

static uint64_t growth(uint64_t before, uint64_t now) { return now >= before ? now - before : now; }

static void read_counters(void) {
  struct rte_eth_stats stats, *last = &monitor.last_stats;
  // A read that fails leaves zeros.
  if (rte_eth_stats_get(port.device, &stats) != 0) return;
  monitor.state.missed += growth(last->imissed, stats.imissed);
  monitor.state.errors += growth(last->ierrors, stats.ierrors) + growth(last->oerrors, stats.oerrors);
  *last = stats;
  publish();
}

static void report_reset(void) {
  monitor.state.up = false;
  monitor.state.resetting = true;
  publish();
}

// Returns false if the port is closed first.
static bool pause_packet_threads(void) {
  uint32_t pause = ++port.pauses;
  __atomic_store_n(&port.pause, pause, __ATOMIC_RELEASE);
  for (unsigned thread = 0; thread < port.queues; thread++) {
    while (__atomic_load_n(&port.loads[thread].pause, __ATOMIC_ACQUIRE) != pause) {
      if (is_set(&monitor.stopping)) return false;
      usleep(1000);
    }
  }
  return true;
}

static bool reset_and_start(void) {
  // A bond does not pass on a reset, but it configures its members again when it starts.
  if (port.is_bond) rte_eth_dev_stop(port.device);
  for (unsigned id = 0; id < RTE_MAX_ETHPORTS; id++) {
    if (!is_set(&monitor.wants_reset[id])) continue;
    int result = rte_eth_dev_reset(id);
    if (result < 0 && result != -ENOTSUP) return false;
    set_flag(&monitor.wants_reset[id], false);
  }
  rte_eth_dev_stop(port.device);
  return !device_start(&monitor.settings).step;
}

// A reset frees the queues, so no packet thread may be in one. It fails for as long as the device's host is away.
static void recover(void) {
  report_reset();
  if (!pause_packet_threads()) return;
  while (!reset_and_start()) {
    for (unsigned look = 0; look < LOOKS_TO_RETRY; look++) {
      if (is_set(&monitor.stopping)) return;
      usleep(LOOK_US);
    }
  }
  __atomic_store_n(&port.pause, 0, __ATOMIC_RELEASE);
}

// The main thread leaves the packet threads' CPUs once they run.
static void follow_main_thread(void) {
  cpu_set_t cpus;
  if (sched_getaffinity(getpid(), sizeof cpus, &cpus) == 0) sched_setaffinity(0, sizeof cpus, &cpus);
}

static struct failure start_on_this_thread(void) {
  if (rte_thread_register() < 0) return (struct failure){"register the thread", rte_errno};
  struct failure failure = device_start(&monitor.settings);
  if (failure.step) return failure;
  for (unsigned i = 0; i < RTE_DIM(RESET_EVENTS); i++) {
    rte_eth_dev_callback_register(RTE_ETH_ALL, RESET_EVENTS[i], note_event, NULL);
  }
  monitor.state.mtu = RTE_ETHER_MTU;
  rte_eth_macaddr_get(port.device, &monitor.state.mac);
  rte_eth_dev_get_mtu(port.device, &monitor.state.mtu);
  read_link();
  return NO_FAILURE;
}

static void *watch_device(void *unused) {
  (void)unused;
  monitor.start_failure = start_on_this_thread();
  sem_post(&monitor.started);
  for (unsigned look = 0; !monitor.start_failure.step && !is_set(&monitor.stopping); look++) {
#ifdef RTE_LIB_TIMER
    // ENA finds out that it needs a reset in a timer, which belongs to the thread that started the device.
    rte_timer_manage();
#endif
    if (is_set_for_any(monitor.recovering)) {
      report_reset();
    } else if (is_set_for_any(monitor.wants_reset)) {
      recover();
    } else {
      read_link();
      if (look % LOOKS_TO_COUNT == 0) read_counters(), follow_main_thread();
    }
    usleep(LOOK_US);
  }
  return NULL;
}

struct failure monitor_start(const struct device_settings *settings) {
  monitor.settings = *settings;
  sem_init(&monitor.started, 0, 0);
  int error = pthread_create(&monitor.thread, NULL, watch_device, NULL);
  if (error) return (struct failure){"start a thread", error};
  pthread_setname_np(monitor.thread, "device-monitor");
  while (sem_wait(&monitor.started) < 0) continue;
  if (monitor.start_failure.step) pthread_join(monitor.thread, NULL);
  return monitor.start_failure;
}

void monitor_stop(void) {
  set_flag(&monitor.stopping, true);
  pthread_join(monitor.thread, NULL);
}
