// A sender on this machine may leave its TCP or UDP checksum to a NIC that the frame never passes.
#pragma once

#include <stdint.h>

// Sums the frame from `start` on, into the 16 bits at `field`.
void finish_checksum(uint8_t *frame, unsigned length, unsigned start, unsigned field);

// For XDP, which is not told that a checksum is unfinished. Such a one holds just the sum of the pseudo-header.
// A right checksum that happens to equal that sum is computed again, and comes out the same.
void finish_unmarked_checksum(uint8_t *frame, unsigned length);
