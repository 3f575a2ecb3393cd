// The least that a forwarder can do: it sends each burst back untouched, until it is killed.
#include <stdio.h>

#include "memif.h"

int main(int argc, char **argv) {
  if (argc != 3) fail("Usage: wire CPU VDEV");
  start_dpdk(argv[1]);
  open_port(argv[2]);
  fputs("{\"msg\":\"forwarding\"}\n", stderr);

  for (;;) {
    struct rte_mbuf *packets[BURST];
    unsigned count = rte_eth_rx_burst(0, 0, packets, BURST);
    if (count == 0) continue;
    unsigned sent = rte_eth_tx_burst(0, 0, packets, count);
    if (sent < count) rte_pktmbuf_free_bulk(packets + sent, count - sent);
  }
}
