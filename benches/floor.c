// The yardstick: the least work that sums octets and packets by key over an IPFIX file.
// It trusts its input, knows one fixed-length template, is told the number of keys, and exports nothing.
//
// usage: floor FILE KEYS ELEMENT [ELEMENT]     the key is one or two elements of four octets, by IANA id
#include <endian.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { MESSAGE_HEADER = 16, SET_HEADER = 4, TEMPLATE_SET = 2, FIRST_DATA_SET = 256, OCTETS = 1, PACKETS = 2 };
// Records whose rows are prefetched together.
enum { BATCH = 256 };

struct row {
    uint64_t key, octets, packets;
};

static struct row *table, batch[BATCH];
static size_t slot_bits, pending, record_length, offset_of[1 << 16];

static unsigned be16(const uint8_t *at) { return at[0] << 8 | at[1]; }

static uint64_t raw(const uint8_t *at, size_t length) {
    uint64_t value = 0;
    memcpy(&value, at, length);
    return value;
}

static size_t home(uint64_t key) { return (key ^ key >> 29) * 0x9e3779b97f4a7c15u >> (64 - slot_bits); }

// No flow has zero packets, so that marks a free slot.
static void fold_batch(void) {
    for (const struct row *flow = batch; flow < batch + pending; flow++) {
        size_t slot = home(flow->key);
        while (table[slot].packets && table[slot].key != flow->key) slot = (slot + 1) & ((1ul << slot_bits) - 1);
        table[slot].key = flow->key;
        table[slot].octets += flow->octets;
        table[slot].packets += flow->packets;
    }
    pending = 0;
}

static void learn(const uint8_t *template) {
    record_length = 0;
    for (const uint8_t *field = template + 4; field < template + 4 + 4 * be16(template + 2); field += 4) {
        offset_of[be16(field)] = record_length;
        record_length += be16(field + 2);
    }
}

static void gather(const uint8_t *record, const uint8_t *end, unsigned first, unsigned second) {
    const size_t high = offset_of[first], low = offset_of[second], length = record_length;
    const size_t octets = offset_of[OCTETS], packets = offset_of[PACKETS];
    for (; record + length <= end; record += length) {
        uint64_t key = raw(record + high, 4) << 32 | raw(record + low, 4);
        __builtin_prefetch(&table[home(key)], 1);
        batch[pending] = (struct row){key, be64toh(raw(record + octets, 8)), be64toh(raw(record + packets, 8))};
        if (++pending == BATCH) fold_batch();
    }
}

int main(int count, char **arguments) {
    if (count != 4 && count != 5) return fputs("usage: floor FILE KEYS ELEMENT [ELEMENT]\n", stderr), 2;
    const unsigned first = atoi(arguments[3]) & 0xffff, second = atoi(arguments[count - 1]) & 0xffff;
    for (slot_bits = 10; 1ul << slot_bits < 2 * strtoul(arguments[2], NULL, 10);) slot_bits++;

    const int file = open(arguments[1], O_RDONLY);
    const size_t size = lseek(file, 0, SEEK_END), table_size = sizeof *table << slot_bits;
    const uint8_t *input = mmap(NULL, size, PROT_READ, MAP_PRIVATE | MAP_POPULATE, file, 0);
    table = mmap(NULL, table_size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (input == MAP_FAILED || table == MAP_FAILED) return perror(arguments[1]), 1;
    madvise(table, table_size, MADV_HUGEPAGE);

    for (const uint8_t *message = input, *end; message < input + size; message = end) {
        end = message + be16(message + 2);
        for (const uint8_t *set = message + MESSAGE_HEADER; set < end; set += be16(set + 2)) {
            if (be16(set) == TEMPLATE_SET) learn(set + SET_HEADER);
            if (be16(set) >= FIRST_DATA_SET) gather(set + SET_HEADER, set + be16(set + 2), first, second);
        }
    }
    fold_batch();

    unsigned long rows = 0, octets = 0;
    for (size_t slot = 0; slot < 1ul << slot_bits; slot++) rows += table[slot].packets > 0, octets += table[slot].octets;
    printf("{\"rows\": %lu, \"octets\": %lu}\n", rows, octets);
    return 0;
}
