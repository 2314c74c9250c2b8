#include "network/fault_table.h"

#include <fmt/format.h>

#include "network/switch.h"

namespace flowproof {

std::string_view name_of(FaultKind kind) {
  static constexpr std::array<std::string_view, kFaultKinds> kNames{"missing", "priority", "wrong_action",
                                                                    "link",    "path",     "cache"};
  return kNames[static_cast<size_t>(kind)];
}

std::string_view describe(Recovery recovery) {
  switch (recovery) {
    case Recovery::kWorksAgain: return "it works again";
    case Recovery::kTookEffect: return "an old change has taken effect at last";
    case Recovery::kListedAgain: return "the switch lists it again";
    case Recovery::kGoesRight: return "it goes the right way again";
    case Recovery::kNoStrays: return "no packet has strayed for five minutes";
    case Recovery::kEntryRight: return "the entry is right again, or gone";
    case Recovery::kRuleChanged: return "the controller changed it";
    case Recovery::kNotExpected: return "it is no longer expected";
    case Recovery::kNoProbe: return "no packet can show it any more";
    case Recovery::kPortGone: return "its port is gone";
    case Recovery::kSwitchGone: return "its switch is gone";
    case Recovery::kHandedOver: return "another instance watches its switch now";
  }
  return {};
}

Json to_json(const Fault& fault) {
  Json fields{{"dp_id", fault.at->dp_id()}, {"switch", fault.at->name}, {"kind", name_of(fault.kind)}};
  fields.update(fault.fields);
  return fields;
}

FaultId FaultTable::open(Fault fault, const std::string& summary) {
  const Entry& entry = open_[++last_id_] = {std::move(fault), std::make_shared<std::string>()};
  Tally& tally = tallies_[entry.at][static_cast<size_t>(entry.kind)];
  ++tally.open;
  ++tally.found;
  events_.push_back({"fault", to_json(entry), fmt::format("{}: {}", entry.at->name, summary), entry.line});
  return last_id_;
}

void FaultTable::close(FaultId id, Recovery why) {
  const auto closed = open_.extract(id);
  if (!closed) return;
  const Fault& fault = closed.mapped();
  --tallies_[fault.at][static_cast<size_t>(fault.kind)].open;
  Json fields = to_json(fault);
  fields["reason"] = describe(why);
  events_.push_back(
      {"recovered", std::move(fields), fmt::format("{}: {}: {}", fault.at->name, fault.subject, describe(why))});
}

void FaultTable::close_all(const Switch& at, Recovery why) {
  std::vector<FaultId> ids;
  for (const auto& [id, fault] : open_) {
    // A link stays with whoever watches its near end.
    if (fault.at == &at || (fault.far == &at && why != Recovery::kHandedOver)) ids.push_back(id);
  }
  for (const FaultId id : ids) close(id, why);
}

void FaultTable::forget(const Switch& at) {
  close_all(at, Recovery::kSwitchGone);
  tallies_.erase(&at);
}

std::array<FaultTable::Tally, kFaultKinds> FaultTable::tallies(const Switch& at) const {
  const auto found = tallies_.find(&at);
  return found == tallies_.end() ? std::array<Tally, kFaultKinds>() : found->second;
}

std::set<const Rule*> FaultTable::blamed(const Switch& at) const {
  std::set<const Rule*> rules;
  for (const auto& [id, fault] : open_) {
    if (fault.at == &at && fault.rule) rules.insert(at.pipeline.find(*fault.rule));
  }
  rules.erase(nullptr);
  return rules;
}

}  // namespace flowproof
