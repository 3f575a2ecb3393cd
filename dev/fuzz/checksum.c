// Runs the addon's one parser on frames from standard input, each after two bytes of length. A frame has an
// allocation of its exact size, so that AddressSanitizer sees a read past its end, which a packet buffer would hide.
#include "../../platform/dpdk/checksum.c"

#include <stdio.h>
#include <stdlib.h>

int main(void) {
  unsigned count = 0;
  for (uint8_t head[2]; fread(head, sizeof head, 1, stdin) == 1; count++) {
    unsigned length = read16(head);
    uint8_t *frame = malloc(length);
    if (fread(frame, 1, length, stdin) != length) return 1;
    finish_unmarked_checksum(frame, length);
    // Wherever the kernel says that a checksum starts.
    unsigned start = count % 128;
    finish_checksum(frame, length, start, start + UDP_CHECKSUM);
    free(frame);
  }
  printf("%u frames\n", count);
}
