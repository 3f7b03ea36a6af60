// Finding a whole UDP datagram in an Ethernet frame.
//
// Pointers into the frame move by constants only: without CAP_PERFMON the verifier allows nothing else.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>

#include "maps.h"

#define VLAN_TAG_BYTES 4
#define MIN_IPV4_WORDS 5
#define FRAGMENT_BITS 0x3fff // "more fragments" and the offset

// The empty assembly keeps the compiler from merging constant steps into one variable step.
#define STEP_IF(condition, pointer, bytes)    \
    do {                                      \
        if (condition) {                      \
            (pointer) += (bytes);             \
            asm volatile("" : "+r"(pointer)); \
        }                                     \
    } while (0)

struct datagram {
    struct prefix source;
    struct endpoint destination;
    __u32 frame_length; // by the IP header
};

static __always_inline bool parse_udp(void *at, void *end, struct datagram *found)
{
    struct udphdr *udp = at;
    if ((void *)(udp + 1) > end)
        return false;
    __builtin_memcpy(found->destination.port, &udp->dest, 2);
    return true;
}

static __always_inline bool parse_ipv4(void *at, void *end, struct datagram *found)
{
    struct iphdr *ip = at;
    if ((void *)(ip + 1) > end || ip->version != 4 || ip->ihl < MIN_IPV4_WORDS)
        return false;
    if (ip->protocol != IPPROTO_UDP || ip->frag_off & bpf_htons(FRAGMENT_BITS))
        return false;
    found->source.address.version = found->destination.address.version = 4;
    __builtin_memcpy(found->source.address.octets, &ip->saddr, 4);
    __builtin_memcpy(found->destination.address.octets, &ip->daddr, 4);
    found->frame_length += bpf_ntohs(ip->tot_len);

    int option_bytes = 4 * (ip->ihl - MIN_IPV4_WORDS);
    at = ip + 1;
    STEP_IF(option_bytes & 4, at, 4);
    STEP_IF(option_bytes & 8, at, 8);
    STEP_IF(option_bytes & 16, at, 16);
    STEP_IF(option_bytes & 32, at, 32);
    return parse_udp(at, end, found);
}

// Extension headers, the fragment header among them, are left to the kernel.
static __always_inline bool parse_ipv6(void *at, void *end, struct datagram *found)
{
    struct ipv6hdr *ip = at;
    if ((void *)(ip + 1) > end || ip->version != 6 || ip->nexthdr != IPPROTO_UDP)
        return false;
    found->source.address.version = found->destination.address.version = 6;
    __builtin_memcpy(found->source.address.octets, &ip->saddr, 16);
    __builtin_memcpy(found->destination.address.octets, &ip->daddr, 16);
    found->frame_length += sizeof *ip + bpf_ntohs(ip->payload_len);
    return parse_udp(ip + 1, end, found);
}

// `type` points at an EtherType. Returns the one after it, if this one starts a whole VLAN tag.
static __always_inline void *skip_tag(void *type, void *end, struct datagram *found)
{
    if (type + VLAN_TAG_BYTES + sizeof(__be16) > end)
        return type;
    bool tagged = *(__be16 *)type == bpf_htons(ETH_P_8021Q) || *(__be16 *)type == bpf_htons(ETH_P_8021AD);
    STEP_IF(tagged, type, VLAN_TAG_BYTES);
    found->frame_length += tagged ? VLAN_TAG_BYTES : 0;
    return type;
}

// Looks behind up to two VLAN tags. `found` must come zeroed.
static __always_inline bool parse_frame(void *frame, void *end, struct datagram *found)
{
    found->frame_length = ETH_HLEN;
    __be16 *type = skip_tag(skip_tag(frame + 2 * ETH_ALEN, end, found), end, found);
    if ((void *)(type + 1) > end)
        return false;
    if (*type == bpf_htons(ETH_P_IP))
        return parse_ipv4(type + 1, end, found);
    return *type == bpf_htons(ETH_P_IPV6) && parse_ipv6(type + 1, end, found);
}
