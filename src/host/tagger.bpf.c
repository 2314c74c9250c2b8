// Tags sampled packets as they enter and leave a switch's ports.
//
// The tag is a trailer after the end of the packet, where Ethernet has its padding: no rule can match it, and it
// outlasts every rewrite. No packet is ever dropped or redirected here.
#include <linux/bpf.h>
#include <linux/pkt_cls.h>

// After the kernel's types, which these need.
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "host/program_format.h"

#define ETHERNET_HEADER 14
#define KEY_BITS 0xffffffffffffULL

const volatile struct flowproof_port kPort = {};

struct trailer {
  struct flowproof_report report;
  // The last two bytes make the trailer's checksum zero. A card that finishes a TCP checksum adds up the whole frame.
  __u64 key_and_balance;
};

struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(max_entries, 65536);
  __type(key, __u64);
  __type(value, __u64);
} last_samples SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(max_entries, 16384);
  __type(key, struct flowproof_visit);
  __type(value, struct flowproof_waiting);
} waiting SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_RINGBUF);
  __uint(max_entries, 1 << 22);
} reports SEC(".maps");

// Sampling stops at this time, so it ends by itself if the loader is killed.
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, __u64);
} lease SEC(".maps");

// The report stands last in the one and first in the other, so the small stack need hold it only once.
union scratch {
  struct flowproof_waiting waiting;
  struct {
    __u64 since_ns;
    struct trailer trailer;
  };
};

static __always_inline int read_trailer(struct __sk_buff* skb, struct trailer* trailer) {
  __u64 key = 0;
  if (skb->len < ETHERNET_HEADER + sizeof *trailer) return 0;
  if (bpf_skb_load_bytes(skb, skb->len - sizeof key, &key, sizeof key) != 0 || (key & KEY_BITS) != kPort.key) return 0;
  return bpf_skb_load_bytes(skb, skb->len - sizeof *trailer, trailer, sizeof *trailer) == 0;
}

static __always_inline void write_trailer(struct __sk_buff* skb, struct trailer* trailer) {
  trailer->key_and_balance = kPort.key;
  __u64 sum = (__u32)bpf_csum_diff(0, 0, (__be32*)trailer, sizeof *trailer, 0);
  sum = (sum & 0xffff) + (sum >> 16);
  sum = (sum & 0xffff) + (sum >> 16);
  trailer->key_and_balance |= (~sum & 0xffff) << 48;
  bpf_skb_store_bytes(skb, skb->len - sizeof *trailer, trailer, sizeof *trailer, 0);
}

static __always_inline struct flowproof_visit visit_of(const struct flowproof_report* report) {
  const struct flowproof_visit visit = {report->serial, report->last_switch, report->filter, report->in_port};
  return visit;
}

static __always_inline int is_due(struct __sk_buff* skb, __u64 now) {
  const __u32 zero = 0;
  const __u64* until = bpf_map_lookup_elem(&lease, &zero);
  if (until == 0 || now > *until || skb->gso_size != 0 || skb->len + sizeof(struct trailer) > kPort.longest_frame)
    return 0;
  // The kernel's hash covers addresses and ports.
  const __u64 flow = ((kPort.datapath_id << 16 | kPort.number) << 32) ^ bpf_get_hash_recalc(skb);
  const __u64* last = bpf_map_lookup_elem(&last_samples, &flow);
  if (last != 0 && now - *last < kPort.interval_ns) return 0;
  return bpf_map_update_elem(&last_samples, &flow, &now, BPF_ANY) == 0;
}

static __always_inline int start_trailer(struct __sk_buff* skb, struct flowproof_report* report) {
  const __u32 length = skb->len;
  if (bpf_skb_change_tail(skb, length + sizeof(struct trailer), 0) != 0) return 0;
  bpf_skb_load_bytes(skb, 0, report->frame, sizeof report->frame);
  report->magic = bpf_htonl(FLOWPROOF_REPORT_MAGIC);
  report->filter_bits = kPort.filter_bits;
  report->frame_length = length < 255 ? length : 255;
  report->entry_port = bpf_htons(kPort.number);
  report->vlan_tci = skb->vlan_present ? bpf_htons(skb->vlan_tci | 0x1000) : 0;
  report->entry_switch = bpf_cpu_to_be64(kPort.datapath_id);
  report->serial = (__u64)bpf_get_prandom_u32() << 32 | bpf_get_prandom_u32();
  return 1;
}

SEC("tc")
int flowproof_enter(struct __sk_buff* skb) {
  union scratch scratch;
  __builtin_memset(&scratch, 0, sizeof scratch);
  struct flowproof_report* report = &scratch.trailer.report;
  scratch.since_ns = bpf_ktime_get_ns();
  if (kPort.is_edge ? !is_due(skb, scratch.since_ns) || !start_trailer(skb, report)
                    : !read_trailer(skb, &scratch.trailer)) {
    return TC_ACT_UNSPEC;
  }
  ++report->hops;
  report->last_switch = bpf_cpu_to_be64(kPort.datapath_id);
  report->in_port = bpf_htons(kPort.number);
  write_trailer(skb, &scratch.trailer);
  const struct flowproof_visit visit = visit_of(report);
  bpf_map_update_elem(&waiting, &visit, &scratch.waiting, BPF_ANY);
  return TC_ACT_UNSPEC;
}

SEC("tc")
int flowproof_leave(struct __sk_buff* skb) {
  struct trailer trailer;
  __builtin_memset(&trailer, 0, sizeof trailer);
  struct flowproof_report* report = &trailer.report;
  if (!read_trailer(skb, &trailer)) return TC_ACT_UNSPEC;
  // Otherwise it got here by a way that we do not watch, such as through the controller.
  if (report->last_switch == bpf_cpu_to_be64(kPort.datapath_id)) {
    const struct flowproof_visit visit = visit_of(report);
    bpf_map_delete_elem(&waiting, &visit);
    const __u16 in_port = report->hops == 1 ? 0 : bpf_ntohs(report->in_port);
    report->filter |=
        bpf_cpu_to_be64(flowproof_hop_bits(kPort.datapath_id, in_port, kPort.number, report->filter_bits));
    report->out_port = bpf_htons(kPort.number);
    if (!kPort.is_edge && report->hops < kPort.hop_limit) {
      write_trailer(skb, &trailer);
      return TC_ACT_UNSPEC;
    }
    report->end = kPort.is_edge ? FLOWPROOF_END_EXIT : FLOWPROOF_END_HOP_LIMIT;
    bpf_ringbuf_output(&reports, report, sizeof *report, 0);
  }
  bpf_skb_change_tail(skb, skb->len - sizeof trailer, 0);
  return TC_ACT_UNSPEC;
}
