// One probe to be sent, and what became of it.
#pragma once

#include <boost/container/small_vector.hpp>

#include "network/switch.h"

namespace flowproof {

// Why a probe is sent.
enum class Purpose : uint8_t {
  kRound,
  kOrder,
  kCacheEntry,
  kAudit,
  kRecheck,
  kDiagnosis,
  kRecovery,
  kWarmUp,
  kChange,
  kMarker,
};

struct ProbeRequest {
  Header packet;
  Purpose purpose = Purpose::kRound;
  const Rule* rule = nullptr;  // that it is about, if one is; for the log
  unsigned copies = 1;
  // What the packet may be expected to do. Their sightings are the controls.
  std::vector<Fate> fates;
  // Silence proves nothing alone. Controls show that the way in and the ways out work, and that the probe has had its
  // time: the result is then conclusive.
  bool controlled = false;
  // Ends as soon as the result is clear, where otherwise it would wait out the time for packets that it did not expect.
  bool hasty = false;
  // Ends with its controls, allowing only for the usual jitter. Hasty requests do so too.
  bool brisk = false;
  // Its handler wakes the switch if need be; most do not.
  bool routine = false;
};

struct ProbeResult {
  const ProbeRequest* request = nullptr;
  boost::container::small_vector<Fate, 1> copies;
  bool conclusive = false;
  Time sent;
  Time last_seen;

  // What happened, taking into account that packets get lost, but not made up. If the copies agree with `expected`,
  // it is one of those.
  Fate fate(const std::vector<Fate>& expected) const;
};

// Lines for the verbose log.
std::string sending_text(const ProbeRequest& request);
std::string verdict_text(const ProbeResult& result);

}  // namespace flowproof
