#include "route/probe_request.h"

#include <fmt/format.h>

#include "network/event.h"

namespace flowproof {
namespace {

std::string_view why_sent(Purpose purpose) {
  switch (purpose) {
    case Purpose::kRound: return "it is the rule's turn";
    case Purpose::kOrder: return "to check the rule's order against those below it";
    case Purpose::kCacheEntry: return "its entry in the datapath's cache is new or has changed";
    case Purpose::kAudit: return "to prove the rule";
    case Purpose::kRecheck: return "an earlier probe failed";
    case Purpose::kDiagnosis: return "to learn which rule takes it";
    case Purpose::kRecovery: return "to see whether a fault is over";
    case Purpose::kWarmUp: return "to be in the cache before a change";
    case Purpose::kChange: return "to confirm a change";
    case Purpose::kMarker: return "to see how far the switch has got";
  }
  return {};
}

}  // namespace

Fate ProbeResult::fate(const std::vector<Fate>& expected) const {
  const Fate& fullest = *std::ranges::max_element(copies, {}, &Fate::size);
  // Each copy may have taken another bucket of a select group.
  const auto fits = [&](const Fate& copy) { return is_part_of_any(copy, expected); };
  if (is_among(fullest, expected) && std::ranges::all_of(copies, fits)) return fullest;
  Fate all;
  for (const Fate& copy : copies) {
    Fate merged;
    std::ranges::set_union(all, copy, std::back_inserter(merged));
    all = std::move(merged);
  }
  return all;
}

std::string sending_text(const ProbeRequest& request) {
  std::vector<std::string> fates;
  fates.reserve(request.fates.size());
  for (const Fate& fate : request.fates) fates.push_back(to_text(fate, request.packet));
  return fmt::format("sent{} ({}): {}{}", request.rule == nullptr ? "" : " for rule " + to_text(*request.rule),
                     why_sent(request.purpose), openflow::header_text(request.packet),
                     fates.empty() ? "" : fmt::format(" should go {}", fmt::join(fates, " or ")));
}

std::string verdict_text(const ProbeResult& result) {
  const ProbeRequest& request = *result.request;
  const Fate fate = result.fate(request.fates);
  std::string_view verdict = is_among(fate, request.fates) ? "right" : "wrong";
  if (request.fates.empty()) verdict = "not judged";
  if (request.controlled && !result.conclusive && is_part_of_any(fate, request.fates) &&
      (fate.empty() || !is_among(fate, request.fates)))
    verdict = "no verdict, as its control packets did not all come back";
  return fmt::format("went {}: {}", to_text(fate, request.packet), verdict);
}

}  // namespace flowproof
