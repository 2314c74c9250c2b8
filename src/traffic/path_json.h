// Paths, traces and cache entries, as the operator is told of them.
#pragma once

#include "inspect/cache_check.h"
#include "network/event.h"

namespace flowproof {

// A packet as `trace` takes it, tunnel fields included.
std::string packet_flow(const Header& packet);
// A port's number, or null for port::kNone.
Json port_json(Port port);
Json to_json(const Fabric& fabric, const Hop& hop);
// "end", and for a packet that is not delivered "reason" and perhaps "cause".
Json to_json(const Ending& ending);
Json to_json(const Fabric& fabric, const Trace& trace);
Json to_json(std::span<const Passage::Exit> exits);
// "to port 2", "nowhere".
std::string to_text(std::span<const Passage::Exit> exits, const Header& sent);

// The fields of a rule; for null, those of a table miss.
Json rule_or_miss_json(const Rule* rule);
std::string rule_or_miss_text(const Rule* rule);

Json to_json(const CacheFault& fault);
std::string to_text(const CacheFault& fault);

}  // namespace flowproof
