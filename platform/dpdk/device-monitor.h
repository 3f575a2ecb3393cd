// The thread that starts a DPDK device, reads its link and counters, and brings it back after a reset. Any of these
// can take a driver seconds, as when a virtual function asks its host, so none runs on JavaScript's thread.
#pragma once

#include <rte_ether.h>

#include "port.h"

struct device_state {
  struct rte_ether_addr mac;
  uint16_t mtu;
  bool up;
  // The device has asked for a reset, or is in one of its own, and has not come back yet.
  bool resetting;
  // These never fall, though the device's own start again at a reset.
  uint64_t missed, errors;
};

// Returns once the device has started, or has failed to.
struct failure monitor_start(const struct device_settings *settings);
// The last reading. It never waits for the device.
struct device_state monitor_read(void);
void monitor_stop(void);
