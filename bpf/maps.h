// What the program shares with the mediator. crates/xdp/src/program.rs writes the same layouts.
#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

struct address {
    __u8 version;    // 4 or 6
    __u8 octets[16]; // an IPv4 address is followed by zeros
};

struct endpoint {
    struct address address;
    __u8 port[2];
};

struct prefix {
    __u32 bits; // counted from the version octet
    struct address address;
    __u8 zero[3];
};

struct switches {
    __u32 longest_frame; // that every socket can take; 0 redirects nothing
    __u32 filtering;     // whether `allowed` applies
};

enum outcome { REDIRECTED, PASSED, DENIED, UNSERVED, OUTCOMES };

// Each of this host's addresses with each configured port.
struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __uint(max_entries, 65536);
    __uint(key_size, sizeof(struct endpoint));
    __uint(value_size, 1);
} endpoints SEC(".maps");

// The exporters that may send.
struct {
    __uint(type, BPF_MAP_TYPE_LPM_TRIE);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __uint(max_entries, 1 << 20);
    __uint(key_size, sizeof(struct prefix));
    __uint(value_size, 1);
} allowed SEC(".maps");

// The AF_XDP socket of each receive queue. The loader sets the size.
struct {
    __uint(type, BPF_MAP_TYPE_XSKMAP);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, __u32);
} sockets SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, struct switches);
} switches SEC(".maps");

// Every frame adds to exactly one.
struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, OUTCOMES);
    __type(key, __u32);
    __type(value, __u64);
} outcomes SEC(".maps");
