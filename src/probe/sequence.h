// Probes of more than one packet, for rules behind connection or learned state.
#pragma once

#include "model/datagram.h"
#include "probe/question.h"

namespace flowproof {

// Sent in order to a switch that has no connections and has learned nothing, the last packet fares differently with
// the rule and without it.
struct SequenceProbe {
  std::vector<Datagram> before;  // none, if an empty switch is all the state that it takes
  Probe probe;                   // the last packet, and its two runs
  // If the last packet is an ICMP error: what it quotes as it is sent, and in each emission of the two runs.
  std::optional<Header> quoted;
  std::vector<Header> quoted_present;
  std::vector<Header> quoted_absent;
};

}  // namespace flowproof
