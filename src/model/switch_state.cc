#include "model/switch_state.h"

#include "model/learned_rule.h"
#include "model/machine.h"

namespace flowproof {
namespace {

using namespace field;

constexpr size_t kMaxOutcomes = 32;

bool same_rule(const SharedRule& a, const SharedRule& b) {
  return a->same_entry(*b) && a->actions->same_as(*b->actions);
}

bool copies_from(const ActionList& actions, int bit) {
  bool found = false;
  const auto has_bit = [&](Slice slice) { return slice.offset <= bit && bit < slice.offset + slice.width; };
  for_each_action(actions, [&](const Action& one) {
    if (const auto* move = one.as<action::Move>()) found |= has_bit(move->from);
    if (const auto* push = one.as<action::Push>()) found |= has_bit(push->from);
  });
  return found;
}

// What is left to chance in one run: buckets of select groups, and ties. Runs are repeated until every combination has
// had its turn.
class Picks {
 public:
  size_t next(size_t buckets) {
    if (used_ == picks_.size()) picks_.emplace_back(0, buckets);
    return picks_[used_++].first;
  }
  bool advance() {
    used_ = 0;
    while (!picks_.empty() && ++picks_.back().first == picks_.back().second) picks_.pop_back();
    return !picks_.empty();
  }

 private:
  std::vector<std::pair<size_t, size_t>> picks_;
  size_t used_ = 0;
};

// Adds one of the things that may happen.
void add_outcome(const BasicRun<TrackedHeader>& outcome, const Datagram& packet, Journey& passage) {
  Run& run = passage.run;
  Selection& choice = run.choices.emplace_back();
  for (const auto& [port, header, controller, max_length, by_chance, undefined_group] : outcome.emissions) {
    choice.push_back(run.emissions.size());
    run.emissions.push_back({port, header, controller, max_length, true, undefined_group});
    if (packet.quoted && header.tracking.quoted) {
      header.tracking.quoted->write_to(passage.quoted.emplace_back(*packet.quoted));
    }
  }
  for (const auto& [zone, translated, header] : outcome.commits) run.commits.push_back({zone, translated, header});
  run.groups.insert(run.groups.end(), outcome.groups.begin(), outcome.groups.end());
  if (!run.doubt) run.doubt = outcome.doubt;
  for (const auto flag : {&RunFacts::commits_any, &RunFacts::learns, &RunFacts::reads_learned, &RunFacts::turned_back,
                          &RunFacts::metered, &RunFacts::switch_specific}) {
    run.*flag |= outcome.*flag;
  }
}

}  // namespace

bool SwitchState::Memory::operator==(const Memory& other) const {
  return connections == other.connections && std::ranges::equal(rules, other.rules, same_rule) &&
         unknown_tables == other.unknown_tables && stations == other.stations;
}

// One packet in one state, for the Machine.
class SwitchState::Domain {
 public:
  using Header = TrackedHeader;
  static constexpr bool kMergesPaths = false;

  Domain(const Pipeline& pipeline, const Supposing& supposing, std::optional<TableId> watched, Memory& memory,
         Picks& picks, Journey& passage)
      : pipeline_(pipeline),
        supposing_(supposing),
        watched_(watched),
        memory_(memory),
        picks_(picks),
        passage_(passage) {}

  void run(const Datagram& packet) {
    Header input{packet.header};
    if (packet.quoted) input.tracking.quoted = Tuple::of(*packet.quoted);
    BasicRun<Header> outcome;
    Machine<Domain>::run(pipeline_, *this, input, outcome);
    if (outcome.doubt && outcome.doubt->kind == Doubt::Kind::kAbandoned) {
      outcome.doubt = Doubt{.kind = Doubt::Kind::kState, .what = doubt_};
    } else if (outcome.doubt && is_learned(outcome.doubt->rule)) {
      outcome.doubt->rule = nullptr;
    }
    add_outcome(outcome, packet, passage_);
    passage_.visits.insert(passage_.visits.end(), visits_.begin(), visits_.end());
    for (const SharedRule& rule : fresh_) {
      std::erase_if(memory_.rules, [&](const SharedRule& old) { return old->same_entry(*rule); });
      memory_.rules.push_back(rule);
      passage_.learned.push_back(rule);
    }
  }

  static bool test(const Header& header, std::span<const Match> matches) { return matches_any(matches, header); }
  static bool test(const Header& header, const Term& bits) { return header.has(bits); }
  static uint64_t read(const Header& header, Slice slice) { return header.get(slice); }
  static void decrement(Header& header, Slice slice) { header.set(slice, header.get(slice) - 1); }
  const Group* group(GroupId id) const { return supposing_.group(pipeline_, id); }
  static bool imagines() { return false; }
  static void imagine(Header& /*header*/, Slice /*slice*/) {}
  size_t pick(size_t buckets) { return picks_.next(buckets); }

  Lookup lookup(TableId table, const Header& header, bool /*more_lookups_follow*/) {
    if (table == watched_) passage_.arrivals.push_back({header, steps()});
    if (memory_.unknown_tables.test(table)) return doubt("a learned rule that the model lacks");
    // The switch shows it to this packet only after a recirculation, and not on every way in.
    for (const SharedRule& rule : fresh_) {
      if (rule->table == table && rule->match.matches(header)) return doubt("a rule that this packet has taught");
    }
    std::vector<const Rule*> losers;
    Lookup found = look_up_with_learned(table, header, losers);
    if (rests_on_vague_flags(table, header, found)) return doubt("the flags of a nat that changes nothing");
    // Any of the rules that tie may win.
    while (found.rival != nullptr && picks_.next(2) == 1) {
      losers.push_back(found.rule);
      found = look_up_with_learned(table, header, losers);
    }
    found.rival = nullptr;
    if (!is_learned(found.rule)) passage_.run.steps.push_back({.table = table, .rule = found.rule});
    if (found.rule != nullptr && pipeline_.has_conjunctions(table)) note_clauses(*found.rule, header);
    return found;
  }

  Tracked track(const action::Conntrack& action, uint16_t zone, const Header& marked, Header& header) {
    const std::string_view doubt = memory_.connections.track(action, zone, marked, header, visits_);
    if (!doubt.empty()) return {.doubt = doubt};
    visits_.back().step = steps();
    return {.translated = visits_.back().left != visits_.back().came};
  }
  // Open vSwitch tells the datapath of a ct_clear only while the rules can see the tracker's answer.
  static void untrack(Header& header) {
    if (header.get(kCtState) != 0) header.tracking.last_visit = -1;
  }

  void learn(const action::Learn& learn, const Header& header) {
    SharedRule rule = learned_rule(learn, header);
    if (rule == nullptr) {
      memory_.unknown_tables.set(learn.table);
    } else if (std::ranges::none_of(memory_.rules, [&](const SharedRule& old) { return same_rule(old, rule); }) ||
               !fresh_.empty()) {
      fresh_.push_back(std::move(rule));
    }
  }

  Port bridge(const Header& header) {
    const bool tagged = header.get(kVlanPresent) != 0;
    // What is left of a second tag makes the frame malformed.
    if (!tagged && (header.get(kEthType) == eth::kVlan || header.get(kEthType) == eth::kServiceVlan))
      return port::kNone;
    const auto vlan = static_cast<uint16_t>(tagged ? header.get(kVlanId) : 0);
    const Station source{header.get(kEthSrc), vlan};
    const Station destination{header.get(kEthDst), vlan};
    const auto entry_of = [&](const Station& station) {
      return std::ranges::find(memory_.stations, station, &std::pair<Station, Port>::first);
    };
    if (!is_multicast(source)) {
      const auto in_port = static_cast<Port>(header.get(kInPort));
      if (entry_of(source) == memory_.stations.end()) memory_.stations.emplace_back(source, port::kNone);
      if (std::exchange(entry_of(source)->second, in_port) != in_port) moved_.push_back(source);
      passage_.taught.push_back(source);
    }
    if (is_multicast(destination)) return port::kFlood;
    if (std::ranges::count(moved_, destination) != 0) return port::kNone;
    if (const auto entry = entry_of(destination); entry != memory_.stations.end()) return entry->second;
    passage_.strangers.push_back(destination);
    return port::kFlood;
  }

 private:
  static bool is_multicast(const Station& station) { return (station.address >> 40 & 1) != 0; }
  uint32_t steps() const { return static_cast<uint32_t>(passage_.run.steps.size()); }
  bool is_learned(const Rule* rule) const {
    return std::ranges::any_of(memory_.rules, [&](const SharedRule& learned) { return learned.get() == rule; });
  }
  Lookup doubt(std::string_view what) {
    doubt_ = what;
    return {.abandoned = true};
  }

  Lookup look_up_with_learned(TableId table, const Header& header, RuleSpan losers) const {
    const auto matches = [&](const SharedRule& rule) { return rule->table == table && rule->match.matches(header); };
    if (losers.empty() && std::ranges::none_of(memory_.rules, matches))
      return look_up(pipeline_, table, header, supposing_);
    std::vector<const Rule*> with(supposing_.with.begin(), supposing_.with.end());
    std::vector<const Rule*> without(supposing_.without.begin(), supposing_.without.end());
    for (const SharedRule& rule : memory_.rules) {
      if (!matches(rule)) continue;
      std::erase_if(with, [&](const Rule* other) { return other->same_entry(*rule); });
      with.push_back(rule.get());
      if (const Rule* replaced = pipeline_.find(*rule)) without.push_back(replaced);
    }
    for (const Rule* loser : losers) {
      std::erase(with, loser);
      without.push_back(loser);
    }
    return look_up(pipeline_, table, header, {.without = without, .with = with});
  }

  bool rests_on_vague_flags(TableId table, const Header& header, const Lookup& found) const {
    const uint64_t vague = header.tracking.vague_state;
    if (vague == 0 || header.get(kCtState) == 0) return false;
    const int bit = kCtState.offset + std::countr_zero(vague);
    for (const Rule* winner : {found.rule, found.rival}) {
      if (winner != nullptr && copies_from(winner->actions->list, bit)) return true;
    }
    if ((pipeline_.table(table).matched_bits().get(kCtState) & vague) == 0) return false;
    Header flagged = header;
    flagged.set(kCtState, header.get(kCtState) | vague);
    const Lookup other = look_up_with_learned(table, flagged, {});
    return other.rule != found.rule || other.rival != found.rival;
  }

  void note_clauses(const Rule& winner, const Header& header) {
    const uint64_t id = winner.match.value(kConjunctionId);
    if (id == 0) return;
    const int floor = 0;
    pipeline_.table(winner.table).matching(header, floor, [&](const Rule* rule) {
      const auto is_ours = [&](const Action& one) {
        const auto* clause = one.as<action::Conjunction>();
        return clause != nullptr && clause->id == id;
      };
      if (std::ranges::any_of(rule->actions->list, is_ours)) passage_.clauses.push_back(rule);
    });
  }

  const Pipeline& pipeline_;
  const Supposing& supposing_;
  std::optional<TableId> watched_;
  Memory& memory_;
  Picks& picks_;
  Journey& passage_;
  std::vector<Visit> visits_;
  std::vector<SharedRule> fresh_;  // learned from this packet
  std::vector<Station> moved_;     // likewise
  std::string_view doubt_;
};

Journey SwitchState::send(const Pipeline& pipeline, const Datagram& packet, const Supposing& supposing,
                          std::optional<TableId> watched) {
  Journey passage;
  Run& run = passage.run;
  std::vector<Memory> next;
  for (const Memory& before : possible_) {
    Picks picks;
    do {
      if (run.choices.size() == kMaxOutcomes) {
        run.doubt = Doubt{.kind = Doubt::Kind::kUnsupported, .what = "this many possible outcomes"};
        break;
      }
      Memory memory = before;
      Domain(pipeline, supposing, watched, memory, picks, passage).run(packet);
      if (std::ranges::find(next, memory) == next.end()) next.push_back(std::move(memory));
    } while (!run.doubt && picks.advance());
    if (run.doubt) break;
  }
  possible_ = std::move(next);

  const auto is_like_first = [&](const Selection& choice) {
    return std::ranges::equal(choice, run.choices[0], [&](uint32_t a, uint32_t b) {
      const Emission& ours = run.emissions[a];
      const Emission& theirs = run.emissions[b];
      return ours.port == theirs.port && ours.header == theirs.header && ours.controller == theirs.controller &&
             ours.undefined_group == theirs.undefined_group &&
             (!packet.quoted || passage.quoted[a] == passage.quoted[b]);
    });
  };
  if (std::all_of(run.choices.begin() + 1, run.choices.end(), is_like_first)) {
    run.emissions.resize(run.choices[0].size());
    if (packet.quoted) passage.quoted.resize(run.emissions.size());
    for (Emission& emission : run.emissions) emission.by_chance = false;
    run.choices.clear();
  }
  return passage;
}

}  // namespace flowproof
