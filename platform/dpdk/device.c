#include "device.h"

#include <errno.h>
#include <rte_dev.h>
#include <rte_ethdev.h>
#include <string.h>

// Some NICs, such as i40e, put all of a protocol that is not listed on the first queue.
#define SPREAD_BY (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_SCTP)

struct failure device_find(const struct port_options *options) {
  for (unsigned i = 0; i < options->vdev_count; i++) {
    int result = rte_dev_probe(options->vdevs[i]);
    if (result < 0) return (struct failure){"create the device", -result};
  }
  // A device that is made of others, such as a bond, comes after them.
  port.device = RTE_MAX_ETHPORTS;
  uint16_t id;
  RTE_ETH_FOREACH_DEV(id) port.device = id;
  struct rte_eth_dev_info info;
  if (port.device == RTE_MAX_ETHPORTS || rte_eth_dev_info_get(port.device, &info) < 0) {
    return (struct failure){"find the device", ENODEV};
  }
  port.is_bond = strcmp(info.driver_name, "net_bonding") == 0;
  // A bond takes in its members when it is first configured. Until then it claims abilities that they may lack.
  int result = port.is_bond ? rte_eth_dev_configure(port.device, 1, 1, &(struct rte_eth_conf){0}) : 0;
  return result < 0 ? (struct failure){"configure the device", -result} : NO_FAILURE;
}

int device_node(void) {
  return port.driver == DRIVER_DEVICE && rte_eal_has_pci() ? rte_eth_dev_socket_id(rte_eth_find_next(0)) : SOCKET_ID_ANY;
}

// The host of a virtio NIC or a virtual function drops each VLAN that has not been asked for. Other NICs pass all
// VLANs for as long as their filter stays off.
static bool must_ask_for_vlan(void) {
  uint16_t id;
  RTE_ETH_FOREACH_DEV(id) {
    struct rte_eth_dev_info info;
    if (rte_eth_dev_info_get(id, &info) < 0) continue;
    if (strstr(info.driver_name, "virtio") || strstr(info.driver_name, "avf") || strstr(info.driver_name, "_vf")) return true;
  }
  return false;
}

static struct failure set_up_queues(const struct device_settings *settings, const struct rte_eth_dev_info *info) {
  uint16_t rx_slots = settings->rx_ring, tx_slots = settings->tx_ring;
  int result = rte_eth_dev_adjust_nb_rx_tx_desc(port.device, &rx_slots, &tx_slots);
  struct rte_eth_rxconf receiving = info->default_rxconf;
  // Without this, ixgbe and igb stop every queue while one is full.
  if (port.queues > 1) receiving.rx_drop_en = 1;
  for (uint16_t queue = 0; result == 0 && queue < port.queues; queue++) {
    result = rte_eth_rx_queue_setup(port.device, queue, rx_slots, device_node(), &receiving, port.pool);
    if (result == 0) result = rte_eth_tx_queue_setup(port.device, queue, tx_slots, device_node(), NULL);
  }
  return result < 0 ? (struct failure){"set up the queues", -result} : NO_FAILURE;
}

struct failure device_start(const struct device_settings *settings) {
  struct rte_eth_dev_info info;
  int result = rte_eth_dev_info_get(port.device, &info);
  if (result < 0) return (struct failure){"find the device", -result};
  if (settings->mtu > info.max_mtu) return (struct failure){"set the MTU", ERANGE};
  if (port.queues > info.max_rx_queues || port.queues > info.max_tx_queues) {
    return (struct failure){"get a queue for each thread", ERANGE};
  }

  struct rte_eth_conf configuration = {.rxmode.mtu = settings->mtu};
  if (port.queues > 1 && (info.flow_type_rss_offloads & SPREAD_BY)) {
    configuration.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
    configuration.rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & SPREAD_BY;
  }
  bool asks_for_vlan = settings->vlan && (info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_VLAN_FILTER) && must_ask_for_vlan();
  if (asks_for_vlan) configuration.rxmode.offloads |= RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
  result = rte_eth_dev_configure(port.device, port.queues, port.queues, &configuration);
  if (result < 0) return (struct failure){"configure the device", -result};

  struct failure failure = set_up_queues(settings, &info);
  if (failure.step) return failure;
  if ((result = rte_eth_dev_start(port.device)) < 0) return (struct failure){"start the device", -result};
  if (asks_for_vlan && (result = rte_eth_dev_vlan_filter(port.device, settings->vlan, 1)) < 0 && result != -ENOTSUP) {
    return (struct failure){"join the VLAN", -result};
  }
  // Neighbour discovery comes by multicast. A device that has no such filter lets it through anyway.
  rte_eth_allmulticast_enable(port.device);
  return NO_FAILURE;
}

void device_close(void) {
  rte_eth_dev_stop(port.device);
  // A bond's members hold buffers, and go before it. From DPDK 24.11, a bond that lets go of a net_tap crashes.
  uint16_t id;
  RTE_ETH_FOREACH_DEV(id) {
    rte_eth_dev_stop(id);
    rte_eth_dev_close(id);
  }
}
