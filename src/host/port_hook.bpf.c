// Puts probes into a switch's ports, and takes them out again. Every other frame goes on to the next program.
//
// Frames are read by helpers only: direct access at a variable offset would need CAP_PERFMON.
#include <linux/bpf.h>
#include <linux/pkt_cls.h>

// After the kernel's types, which these need.
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "host/port_hook_format.h"

#define ETHERNET_HEADER 14
// An older probe is a replay, or has long been given up.
#define OLDEST_PROBE_NS 5000000000LL

const volatile struct flowproof_hook_settings kSettings = {};

struct trailer {
  __be64 sent;
  __u64 key[2];
};

// The loader makes both maps, and all namespaces share them.
struct {
  __uint(type, BPF_MAP_TYPE_RINGBUF);
  __uint(max_entries, 4096);
} catches SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, __u64);
} lost_catches SEC(".maps");

static __always_inline int has_probe_length(__u64 length) {
  return length <= FLOWPROOF_LONGEST_HOOKED_FRAME && length >= ETHERNET_HEADER + sizeof(struct trailer);
}

// Both halves are always compared, so that the time taken tells a guest nothing.
static __always_inline int has_key(const struct trailer* trailer) {
  __u64 difference = (trailer->key[0] ^ kSettings.key[0]) | (trailer->key[1] ^ kSettings.key[1]);
  barrier_var(difference);
  return difference == 0;
}

static __always_inline int is_probe(struct __sk_buff* skb, __u64 length, struct trailer* trailer) {
  return has_probe_length(length) && bpf_skb_load_bytes(skb, length - sizeof *trailer, trailer, sizeof *trailer) == 0 &&
         has_key(trailer);
}

static __always_inline struct flowproof_catch* start_report(const struct trailer* trailer, __u32 device, __u32 length) {
  const __u64 now = bpf_ktime_get_ns();
  const __s64 age = now - (bpf_be64_to_cpu(trailer->sent) & ~FLOWPROOF_WAKES_US);
  if (age > OLDEST_PROBE_NS || age < -OLDEST_PROBE_NS) return 0;
  struct flowproof_catch* report = bpf_ringbuf_reserve(&catches, sizeof *report, 0);
  if (report == 0) {
    const __u32 only = 0;
    __u64* lost = bpf_map_lookup_elem(&lost_catches, &only);
    if (lost != 0) __sync_fetch_and_add(lost, 1);
    return 0;
  }
  report->time_ns = now;
  report->space = kSettings.space;
  report->device = device;
  report->length = length;
  report->vlan_type = 0;
  return report;
}

static __always_inline void finish_report(struct flowproof_catch* report, const struct trailer* trailer) {
  const int wakes = (bpf_be64_to_cpu(trailer->sent) & FLOWPROOF_WAKES_US) != 0;
  bpf_ringbuf_submit(report, wakes ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP);
}

// The verifier must see the bounds on the very register that a helper gets.
static __always_inline __u64 bounded(__u64 length) {
  barrier_var(length);
  if (length > FLOWPROOF_LONGEST_HOOKED_FRAME) length = FLOWPROOF_LONGEST_HOOKED_FRAME;
  barrier_var(length);
  if (length < ETHERNET_HEADER) length = ETHERNET_HEADER;
  return length;
}

static __always_inline void report_frame(struct __sk_buff* skb, const struct trailer* trailer) {
  struct flowproof_catch* report = start_report(trailer, skb->ifindex, skb->len);
  if (report == 0) return;
  if (skb->vlan_present) {
    report->vlan_type = skb->vlan_proto;
    report->vlan_tci = bpf_htons(skb->vlan_tci);
  }
  bpf_skb_load_bytes(skb, 0, report->frame, bounded(skb->len));
  finish_report(report, trailer);
}

// A plain drop would fail the sender's call, and Open vSwitch would then throw away the real frames that follow in
// its batch. A frame that is redirected to no device counts as sent.
static __always_inline int swallow(void) { return bpf_redirect(0, 0); }

// On an ordinary port's egress.
SEC("tc")
int flowproof_port(struct __sk_buff* skb) {
  struct trailer trailer = {};
  if (!is_probe(skb, skb->len, &trailer)) return TC_ACT_UNSPEC;
  if (skb->mark == kSettings.mark) {
    skb->mark = 0;  // rules can match on it
    return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
  }
  report_frame(skb, &trailer);
  return swallow();
}

// On an ordinary port's ingress. A userspace datapath has its copy by now, and the host's own stack would be next.
SEC("tc")
int flowproof_drop(struct __sk_buff* skb) {
  struct trailer trailer = {};
  return is_probe(skb, skb->len, &trailer) ? swallow() : TC_ACT_UNSPEC;
}

// On an internal port's ingress.
SEC("tc")
int flowproof_inner(struct __sk_buff* skb) {
  struct trailer trailer = {};
  if (!is_probe(skb, skb->len, &trailer)) return TC_ACT_UNSPEC;
  report_frame(skb, &trailer);
  return swallow();
}

// On an internal port in a guest's namespace, where packet sockets see a frame before tc does.
SEC("xdp")
int flowproof_xdp(struct xdp_md* context) {
  struct trailer trailer = {};
  const __u64 length = bpf_xdp_get_buff_len(context);
  if (!has_probe_length(length) ||
      bpf_xdp_load_bytes(context, length - sizeof trailer, &trailer, sizeof trailer) != 0 || !has_key(&trailer)) {
    return XDP_PASS;
  }
  struct flowproof_catch* report = start_report(&trailer, context->ingress_ifindex, length);
  if (report != 0) {
    bpf_xdp_load_bytes(context, 0, report->frame, bounded(length));
    finish_report(report, &trailer);
  }
  return XDP_DROP;
}
