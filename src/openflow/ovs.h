// Open vSwitch's headers, and conversions to and from its structures. For this folder's sources only.
#pragma once

// clang-format off
#include <sys/types.h>
#include <netinet/in.h>
#include <openvswitch/ofp-errors.h>
// clang-format on
#include <openvswitch/dynamic-string.h>
#include <openvswitch/match.h>
#include <openvswitch/meta-flow.h>
#include <openvswitch/ofp-actions.h>
#include <openvswitch/ofp-bundle.h>
#include <openvswitch/ofp-connection.h>
#include <openvswitch/ofp-flow.h>
#include <openvswitch/ofp-group.h>
#include <openvswitch/ofp-match.h>
#include <openvswitch/ofp-meter.h>
#include <openvswitch/ofp-monitor.h>
#include <openvswitch/ofp-msgs.h>
#include <openvswitch/ofp-packet.h>
#include <openvswitch/ofp-port.h>
#include <openvswitch/ofp-print.h>
#include <openvswitch/ofp-switch.h>
#include <openvswitch/ofp-table.h>
#include <openvswitch/ofp-util.h>
#include <openvswitch/ofpbuf.h>

#include <cstdlib>
#include <memory>
#include <string>

#include "base/bytes.h"
#include "model/command.h"
#include "openflow/text.h"

namespace flowproof::openflow {

// The library logs on its own; we report its errors in our words instead. Call before any use of it.
void silence_library();

struct Names::Maps {
  ofputil_port_map ports;
  ofputil_table_map tables;

  Maps();
  Maps(const Maps&) = delete;
  Maps& operator=(const Maps&) = delete;
  ~Maps();
};

struct Free {
  void operator()(void* memory) const { std::free(memory); }
};
using OwnedText = std::unique_ptr<char, Free>;

// Runs a library function that prints into a `ds`.
template <class Print>
std::string printed(const Print& print) {
  ds text{};
  ds_reserve(&text, 128);
  print(&text);
  const OwnedText owned(text.string);
  return {text.string, text.length};
}

class Buffer {
 public:
  Buffer() { ofpbuf_init(&buffer_, 0); }
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() { ofpbuf_uninit(&buffer_); }
  ofpbuf* get() { return &buffer_; }

 private:
  ofpbuf buffer_;
};

// A parsed flow command, which owns its match and actions.
struct ParsedFlow {
  ofputil_flow_mod mod{};
  ofputil_protocol usable = OFPUTIL_P_OF10_STD;

  // Throws Error with the library's explanation.
  ParsedFlow(const std::string& text, const Names& names);
  ParsedFlow(const ParsedFlow&) = delete;
  ParsedFlow& operator=(const ParsedFlow&) = delete;
  ~ParsedFlow();
};

struct ParsedGroup {
  ofputil_group_mod mod{};
  ofputil_protocol usable = OFPUTIL_P_OF10_STD;

  ParsedGroup(const std::string& text, const Names& names);
  ParsedGroup(const ParsedGroup&) = delete;
  ParsedGroup& operator=(const ParsedGroup&) = delete;
  ~ParsedGroup() { ofputil_uninit_group_mod(&mod); }
};

// Sets the rule's match and note. Fields whose prerequisites are missing are dropped, as ovs-ofctl drops them;
// returns whether there were any.
bool import_match(match& source, const Names& names, Rule& rule);
void export_match(const Match& source, match& target);

SharedActions import_actions(const ofpact* actions, size_t length, const Names& names, ActionCache& cache);
FlowCommand import_flow(const ofputil_flow_mod& mod, const Names& names, ActionCache& cache,
                        bool* dropped_fields = nullptr);
Group import_group(GroupId id, uint8_t type, const ovs_list& buckets, const Names& names, ActionCache& cache);

}  // namespace flowproof::openflow
