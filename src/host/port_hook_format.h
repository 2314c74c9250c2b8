// What the port hooks and their loader share. Plain C.
#pragma once

#include <linux/types.h>

#define FLOWPROOF_LONGEST_HOOKED_FRAME 640
#define FLOWPROOF_WAKES_US (1ULL << 63)

// It is all that the programs have in their read-only data.
struct flowproof_hook_settings {
  __u64 key[2];
  __u32 mark;   // on a frame that is to be turned into the switch
  __u32 space;  // our number for the network namespace, within which alone a device's index means something
};

struct flowproof_catch {
  __u64 time_ns;
  __u32 space;
  __u32 device;
  __u32 length;
  // A tag that the kernel held beside the frame, in network byte order. The type is 0 if there was none.
  __u16 vlan_type;
  __u16 vlan_tci;
  __u8 frame[FLOWPROOF_LONGEST_HOOKED_FRAME];
};
