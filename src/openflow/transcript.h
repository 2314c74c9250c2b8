// Finds the flows and groups in text as people save it: dumps with their headers, shell sessions, numbered listings.
#pragma once

#include <deque>
#include <map>
#include <string>
#include <vector>

#include "base/input.h"
#include "model/field.h"

namespace flowproof::openflow {

constexpr size_t kMaxLineBytes = size_t{1} << 20;

struct Statement {
  std::string_view text;
  uint32_t line = 0;  // where it starts
};

// All that a transcript says about one switch.
struct Listing {
  std::string name;  // empty unless a command named the switch
  std::vector<Statement> flows;
  std::vector<Statement> groups;
  std::map<Port, std::string> port_names;  // from the output of `ovs-ofctl show`
};

// Its statements point into the input and into itself.
struct Transcript {
  std::vector<Listing> listings;  // at least one
  size_t skipped_lines = 0;       // blank lines aside
  std::deque<std::string> joined;
};

// Throws Error if a line is too long, or if the text holds something, but nothing about flows.
Transcript scan_transcript(const Input& input);

// The statement without its comment, and without what only `ovs-appctl bridge/dump-flows` prints.
std::string tidy_statement(std::string_view text);

}  // namespace flowproof::openflow
