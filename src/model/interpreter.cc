#include "model/interpreter.h"

#include "model/machine.h"

namespace flowproof {
namespace {

template <class Visit>
void for_each_matching(const Pipeline& pipeline, TableId table, const Header& header, const Supposing& supposing,
                       const int& floor, const Visit& visit) {
  pipeline.table(table).matching(header, floor, [&](const Rule* rule) {
    if (std::ranges::find(supposing.without, rule) == supposing.without.end()) visit(rule);
  });
  for (const Rule* rule : supposing.with) {
    if (rule->table == table && rule->priority >= floor && rule->match.matches(header)) visit(rule);
  }
}

// Of equal winners we name the same one every time; one that may not really match goes first, as it voids the run.
void add_winner(Lookup& found, const Rule* rule) {
  if (found.rule == nullptr) {
    found.rule = rule;
    return;
  }
  const bool first =
      rule->is_approximate() != found.rule->is_approximate() ? rule->is_approximate() : comes_before(rule, found.rule);
  if (first) std::swap(rule, found.rule);
  if (!rule->actions->same_as(*found.rule->actions)) found.rival = rule;
}

Lookup look_up_plain(const Pipeline& pipeline, TableId table, const Header& header, const Supposing& supposing) {
  Lookup found;
  int floor = 0;
  for_each_matching(pipeline, table, header, supposing, floor, [&](const Rule* rule) {
    if (rule->actions->conjunctive) return;
    if (rule->priority > floor) found = {};
    floor = rule->priority;
    add_winner(found, rule);
  });
  return found;
}

// The conjunctions, as (priority, id), that have a matching rule for every clause; highest priority first.
std::vector<std::pair<uint16_t, uint32_t>> complete_conjunctions(RuleSpan clauses) {
  std::map<std::pair<uint16_t, uint32_t>, uint64_t, std::greater<>> lacking;
  for (const Rule* rule : clauses) {
    for (const Action& action : rule->actions->list) {
      if (const auto* clause = action.as<action::Conjunction>()) {
        const auto entry = lacking.try_emplace({rule->priority, clause->id}, low_bits(clause->clauses)).first;
        entry->second &= ~(uint64_t{1} << clause->clause);
      }
    }
  }
  std::vector<std::pair<uint16_t, uint32_t>> complete;
  for (const auto& [conjunction, missing] : lacking) {
    if (missing == 0) complete.push_back(conjunction);
  }
  return complete;
}

class OnePacket {
 public:
  using Header = flowproof::Header;
  static constexpr bool kMergesPaths = false;

  OnePacket(const Pipeline& pipeline, const Supposing& supposing, std::vector<Header>* looked_up)
      : pipeline_(pipeline), supposing_(supposing), looked_up_(looked_up) {}

  static bool test(const Header& header, std::span<const Match> matches) { return matches_any(matches, header); }
  static bool test(const Header& header, const Term& bits) { return header.has(bits); }
  static uint64_t read(const Header& header, Slice slice) { return header.get(slice); }
  static void decrement(Header& header, Slice slice) { header.set(slice, header.get(slice) - 1); }
  const Group* group(GroupId id) const { return supposing_.group(pipeline_, id); }
  static bool imagines() { return false; }
  static void imagine(Header& /*header*/, Slice /*slice*/) {}
  Lookup lookup(TableId table, const Header& header, bool /*more_lookups_follow*/) {
    if (looked_up_ != nullptr) looked_up_->push_back(header);
    return look_up(pipeline_, table, header, supposing_);
  }

 private:
  const Pipeline& pipeline_;
  const Supposing& supposing_;
  std::vector<Header>* looked_up_;
};

}  // namespace

Lookup look_up(const Pipeline& pipeline, TableId table, const Header& header, const Supposing& supposing) {
  const Lookup plain = look_up_plain(pipeline, table, header, supposing);
  if (!pipeline.has_conjunctions(table) && supposing.with.empty()) return plain;

  std::vector<const Rule*> clauses;
  const int floor = plain.rule == nullptr ? 0 : plain.rule->priority + 1;
  for_each_matching(pipeline, table, header, supposing, floor, [&](const Rule* rule) { clauses.push_back(rule); });
  if (const auto vague = std::ranges::find_if(clauses, &Rule::is_approximate); vague != clauses.end()) {
    return {.rule = *vague};
  }
  Lookup found;
  uint16_t found_at = 0;
  for (const auto& [priority, id] : complete_conjunctions(clauses)) {
    if (found.rule != nullptr && priority < found_at) break;
    Header again = header;
    again.set(field::kConjunctionId, id);
    const Lookup second = look_up_plain(pipeline, table, again, supposing);
    if (second.rule == nullptr) continue;
    found_at = priority;
    add_winner(found, second.rule);
    if (second.rival != nullptr) add_winner(found, second.rival);
  }
  return found.rule == nullptr ? plain : found;
}

void interpret(const Pipeline& pipeline, const Header& input, const Supposing& supposing, Run& run,
               std::vector<Header>* looked_up) {
  static_cast<RunFacts&>(run) = {};
  run.emissions.clear();
  run.commits.clear();
  OnePacket domain(pipeline, supposing, looked_up);
  Machine<OnePacket>::run(pipeline, domain, input, run);
}

Run interpret(const Pipeline& pipeline, const Header& input, const Supposing& supposing) {
  Run run;
  interpret(pipeline, input, supposing, run);
  return run;
}

}  // namespace flowproof
