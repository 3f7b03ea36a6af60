// Steers flow export datagrams to the AF_XDP socket of their queue, and leaves all else to the kernel.
#include "maps.h"
#include "parse.h"

char licence[] SEC("license") = "MIT OR Apache-2.0";

static __always_inline int count(enum outcome outcome, int verdict)
{
    __u32 key = outcome;
    __u64 *frames = bpf_map_lookup_elem(&outcomes, &key);
    if (frames)
        ++*frames;
    return verdict;
}

// Writes the time over the MAC addresses, which a redirected frame no longer needs. Unlike XDP metadata,
// this works with every kernel and driver, and costs the reader no further cache line.
static __always_inline void stamp_arrival(struct xdp_md *context)
{
    __u64 now = bpf_ktime_get_ns();
    struct ethhdr *ethernet = (void *)(long)context->data;
    if ((void *)(ethernet + 1) <= (void *)(long)context->data_end)
        __builtin_memcpy(ethernet, &now, sizeof now);
}

SEC("xdp")
int flowfold_steer(struct xdp_md *context)
{
    struct datagram found;
    __builtin_memset(&found, 0, sizeof found);
    if (!parse_frame((void *)(long)context->data, (void *)(long)context->data_end, &found))
        return count(PASSED, XDP_PASS);

    __u32 only = 0;
    const struct switches *state = bpf_map_lookup_elem(&switches, &only);
    if (!state || !bpf_map_lookup_elem(&endpoints, &found.destination))
        return count(PASSED, XDP_PASS);

    found.source.bits = 8 * sizeof(struct address);
    if (state->filtering && !bpf_map_lookup_elem(&allowed, &found.source))
        return count(DENIED, XDP_DROP);

    if (found.frame_length > state->longest_frame)
        return count(UNSERVED, XDP_PASS);
    if (bpf_redirect_map(&sockets, context->rx_queue_index, XDP_PASS) != XDP_REDIRECT)
        return count(UNSERVED, XDP_PASS);
    stamp_arrival(context);
    return count(REDIRECTED, XDP_REDIRECT);
}
