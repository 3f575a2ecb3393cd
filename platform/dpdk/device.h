// A device that one of DPDK's drivers runs: a NIC, a virtual device, or a bond of them.
#pragma once

#include "port.h"

// Makes the virtual devices, and sets `port.device`.
struct failure device_find(const struct port_options *options);
// The NUMA node of the first device, which for a bond is a member. A virtual device has none.
int device_node(void);
// Configures the stopped device and starts it.
struct failure device_start(const struct device_settings *settings);
void device_close(void);
