// Preloaded, it maps a page at each of the addresses in $OCCUPY, which are in gigabytes. V8 does so by chance.
#include <stdlib.h>
#include <sys/mman.h>

__attribute__((constructor)) static void occupy(void) {
  for (char *next = getenv("OCCUPY"); next && *next; next += *next == ',') {
    unsigned long gigabytes = strtoul(next, &next, 10);
    mmap((void *)(gigabytes << 30), 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
  }
}
