// The paper's Pseudocode 1 in plain C, for backends of equal weight, to time ours against.
//
// Its arguments are the backends' names, sorted. Each line of standard input is a table size, and is answered
// with the milliseconds that one build took, and a sum over the slots that shows it to be the same table.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define LARGEST_SIZE (1 << 24)

static uint32_t rotate(uint32_t word, int bits) { return word << bits | word >> (32 - bits); }
static uint32_t scramble(uint32_t word) { return rotate(word * 0xcc9e2d51, 15) * 0x1b873593; }

static uint32_t murmur3(const char *text, uint32_t hash) {
  size_t length = strlen(text), at = 0;
  uint32_t word;
  for (; at + 4 <= length; at += 4) {
    memcpy(&word, text + at, 4);
    hash = rotate(hash ^ scramble(word), 13) * 5 + 0xe6546b64;
  }
  word = 0;
  memcpy(&word, text + at, length - at);
  hash ^= scramble(word) ^ length;
  hash = (hash ^ hash >> 16) * 0x85ebca6b;
  hash = (hash ^ hash >> 13) * 0xc2b2ae35;
  return hash ^ hash >> 16;
}

static void populate(int32_t *slots, uint32_t size, char **names, int count) {
  uint32_t next[count], skip[count];
  for (int i = 0; i < count; i++) {
    next[i] = murmur3(names[i], 1) % size;
    skip[i] = murmur3(names[i], 2) % (size - 1) + 1;
  }
  memset(slots, -1, size * sizeof *slots);
  for (uint32_t filled = 0;;) {
    for (int i = 0; i < count; i++) {
      uint32_t slot = next[i];
      while (slots[slot] >= 0) slot = slot + skip[i] >= size ? slot + skip[i] - size : slot + skip[i];
      slots[slot] = i;
      next[i] = slot;
      if (++filled == size) return;
    }
  }
}

static double milliseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

int main(int argc, char **argv) {
  static int32_t slots[LARGEST_SIZE];
  setlinebuf(stdout);
  for (uint32_t size, sum; argc > 1 && scanf("%u", &size) == 1 && size > 1 && size <= LARGEST_SIZE;) {
    double began = milliseconds();
    populate(slots, size, argv + 1, argc - 1);
    double took = milliseconds() - began;
    sum = 0;
    for (uint32_t slot = 0; slot < size; slot++) sum = sum * 31 + slots[slot];
    printf("{\"milliseconds\":%f,\"sum\":%u}\n", took, sum);
  }
  return 0;
}
