#include "paths/switch_model.h"

#include "model/interpreter.h"
#include "model/machine.h"

namespace flowproof {
namespace {

bool writes_actions(const Actions& actions) {
  bool found = false;
  for_each_action(actions.list, [&](const Action& action) { found |= action.as<action::WriteActions>() != nullptr; });
  return found;
}

}  // namespace

TracedHeader Incoming::sample_of(const HeaderSet& packets) const {
  Header input;
  entry_ports.adjust(input);
  packets.adjust(input);
  if (!entry_ports.contains(input)) (packets & entry_ports).adjust(input);
  TracedHeader header(input, rewrite);
  if (in_port) header.write(term(field::kInPort, *in_port));
  return header;
}

class SwitchModel::Domain {
 public:
  using Header = TracedHeader;
  static constexpr bool kMergesPaths = false;

  Domain(SwitchModel& model, const Incoming& incoming, HeaderSet& alike)
      : model_(model), incoming_(incoming), alike_(alike) {}

  bool test(const Header& header, std::span<const Match> matches) {
    HeaderSet matching;
    for (const Match& match : matches) matching |= header.where(match);
    const bool holds = matches_any(matches, header.value());
    require(matching, holds);
    return holds;
  }
  bool test(const Header& header, const Term& bits) {
    const Match match{bits};
    return test(header, {&match, 1});
  }
  uint64_t read(const Header& header, Slice slice) {
    const uint64_t value = header.value().get(slice);
    test(header, term(slice, value));
    return value;
  }
  static void decrement(Header& header, Slice slice) { header.decrement(slice); }
  const Group* group(GroupId id) const { return model_.pipeline_->group(id); }
  static bool imagines() { return false; }
  static void imagine(Header& /*header*/, Slice /*slice*/) {}

  Lookup lookup(TableId table, const Header& header, bool /*more_lookups_follow*/) {
    const Pipeline& pipeline = *model_.pipeline_;
    const flowproof::Header& bits = pipeline.table(table).matched_bits();
    const Lookup found = look_up(pipeline, table, header.value());
    std::optional<Partition> narrow;
    if (model_.scope_) narrow.emplace(pipeline, table, header.certain_bits(*model_.scope_).keep(bits));
    const Partition& partition = narrow ? *narrow : model_.partition(table);
    require(header.where(partition.part_of(header.value(), found), bits), true);
    return found;
  }

 private:
  void require(const HeaderSet& condition, bool holds) {
    const HeaderSet simplified = condition.among_ports(incoming_.entry_ports);
    alike_ = holds ? alike_ & simplified : alike_ - simplified;
  }

  SwitchModel& model_;
  const Incoming& incoming_;
  HeaderSet& alike_;
};

void SwitchModel::explore(HeaderSet packets, const Incoming& incoming,
                          const std::function<bool(const Behaviour&)>& visit) {
  while (!packets.empty()) {
    const TracedHeader header = incoming.sample_of(packets);
    Behaviour behaviour{.packets = packets, .sample = header.value()};
    Domain domain(*this, incoming, behaviour.packets);
    Machine<Domain>::run(*pipeline_, domain, header, behaviour.run);
    if (behaviour.packets.empty()) throw std::logic_error("a packet does not meet the conditions of its own run");
    if (!visit(behaviour)) return;
    packets -= behaviour.packets;
  }
}

bool SwitchModel::has_action_sets() {
  if (has_action_sets_) return *has_action_sets_;
  bool found = false;
  for (const auto& [id, table] : pipeline_->tables())
    table.overlapping(Cube(), 0, [&](const Rule* rule) { found |= writes_actions(*rule->actions); });
  for (const auto& [id, group] : pipeline_->groups()) {
    for (const Bucket& bucket : group->buckets) found |= writes_actions(*bucket.actions);
  }
  return has_action_sets_.emplace(found);
}

void SwitchModel::follow(const Rule& changed, Affected& affected) {
  if (writes_actions(*changed.actions)) has_action_sets_ = true;
  const auto table = tables_.find(changed.table);
  if (table == tables_.end()) return;
  const HeaderSet moved = table->second.update(*pipeline_, changed);
  if (moved.empty()) return;
  // Bits that earlier tables may have changed say nothing of the packet as it came.
  Header stable = pipeline_->graph().stable_bits(changed.table);
  stable.fill(field::kConjunctionId, false);
  stable.fill(field::kActionSetOutput, false);
  const Header& matched = pipeline_->table(changed.table).matched_bits();
  bool all_stable = true;
  for (size_t word = 0; word < kWords; ++word) {
    all_stable &= (matched.words[word] & ~stable.words[word]) == 0;
    affected.bits.words[word] |= matched.words[word];
  }
  affected.headers |= all_stable ? moved : HeaderSet(changed.match.keep(stable));
}

}  // namespace flowproof
