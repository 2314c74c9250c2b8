// The ways in which a lab switch can be slow, sloppy or dishonest, as real ones have been found to be.
#pragma once

#include <string_view>

#include "base/time.h"

namespace flowproof::lab {

struct Manners {
  Duration late{};             // every change takes effect so much later
  double rule_rate = 0;        // changes a second; 0 for no limit
  bool early_barrier = false;  // barriers do not wait for either
  bool reorders = false;       // each change is late by a random part of `late`
  Duration batched_replies{};  // barrier replies come only this often
  bool refuses_barriers = false;
  double packet_in_rate = 0;
  double loss = 0;  // the share of packet-ins that get lost
  size_t table_size = 0;
  bool ignores_priorities = false;  // the last rule installed wins
};

// Applies a list such as "late=100,early-barrier"; "none" clears all. Throws Error.
void set_manners(Manners& manners, std::string_view list);

}  // namespace flowproof::lab
