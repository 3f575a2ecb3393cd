#include "memif.h"

#include <rte_dev.h>
#include <rte_errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#define BUFFERS 4095
#define POOL_CACHE 256
#define DESCRIPTORS 1024

static struct rte_mempool *pool;

struct rte_mempool *packet_pool(void) { return pool; }

void fail(const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  vfprintf(stderr, format, arguments);
  va_end(arguments);
  fputc('\n', stderr);
  exit(1);
}

void start_dpdk(const char *cpu) {
  char cores[32];
  snprintf(cores, sizeof cores, "--lcores=0@%s", cpu);
  char *arguments[] = {"bench",    cores,         "--no-huge",      "-m",                 "64",
                       "--no-pci", "--no-shconf", "--no-telemetry", "--log-level=*:error"};
  // Standard output carries the replies.
  rte_openlog_stream(stderr);
  if (rte_eal_init(RTE_DIM(arguments), arguments) < 0) fail("Cannot start DPDK: %s", rte_strerror(rte_errno));

  pool = rte_mempool_create("packets", BUFFERS, sizeof(struct rte_mbuf) + RTE_MBUF_DEFAULT_BUF_SIZE, POOL_CACHE,
                            sizeof(struct rte_pktmbuf_pool_private), rte_pktmbuf_pool_init, NULL, rte_pktmbuf_init,
                            NULL, SOCKET_ID_ANY, RTE_MEMPOOL_F_NO_IOVA_CONTIG);
  if (!pool) fail("Cannot make the packet pool: %s", rte_strerror(rte_errno));
}

void open_port(const char *vdev) {
  uint16_t port = rte_eth_dev_count_avail();
  int result = rte_dev_probe(vdev);
  if (result == 0) result = rte_eth_dev_configure(port, 1, 1, &(struct rte_eth_conf){0});
  if (result == 0) result = rte_eth_rx_queue_setup(port, 0, DESCRIPTORS, SOCKET_ID_ANY, NULL, pool);
  if (result == 0) result = rte_eth_tx_queue_setup(port, 0, DESCRIPTORS, SOCKET_ID_ANY, NULL);
  if (result == 0) result = rte_eth_dev_start(port);
  if (result != 0) fail("Cannot open %s: %s", vdev, rte_strerror(abs(result)));
}
