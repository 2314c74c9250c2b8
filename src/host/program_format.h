// What the eBPF programs and their loader share. Plain C.
#pragma once

#include "paths/tag_format.h"

// Of one port. It is all that the programs have in their read-only data.
struct flowproof_port {
  __u64 key;  // 48 bits, in the order of the trailer's first bytes
  __u64 datapath_id;
  __u64 interval_ns;  // between two samples of one flow
  __u32 longest_frame;
  __u16 number;
  __u8 is_edge;
  __u8 filter_bits;
  __u64 hop_limit;
};

// A packet that has come into a switch. If it does not leave in time, the switch has dropped it.
struct flowproof_visit {
  __u64 serial;
  __u64 datapath_id;
  __u64 filter;
  __u64 in_port;
};
struct flowproof_waiting {
  __u64 since_ns;
  struct flowproof_report report;
};
