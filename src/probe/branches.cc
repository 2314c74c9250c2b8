#include "probe/branches.h"

#include "probe/branch_walk.h"

namespace flowproof {
namespace {

void add_matched_bits(const action::Learn& learn, StateMask& bits) {
  if (!learn.clauses) {
    std::fill_n(bits.begin(), kWords - 1, ~uint64_t{0});
    return;
  }
  for (const action::LearnClause& clause : *learn.clauses) {
    if (clause.use != action::LearnClause::Use::kMatch) continue;
    for_each_piece(clause.to, [&](Slice piece, unsigned) { bits[piece.word()] |= piece.mask(); });
  }
}

}  // namespace

BranchMaker::BranchMaker(const Pipeline& pipeline, Formulas& formulas) : pipeline_(pipeline), formulas_(formulas) {
  std::vector<Match> ports;
  for (const auto& [number, state] : pipeline.ports) {
    if (state.forwards) ports.push_back({term(field::kInPort, number)});
  }
  is_a_port_ = formulas.matches_any(ports);

  const auto note = [&](const Actions& actions) {
    has_helpers_ |= actions.footprint.has_state && actions.text.find("alg=") != std::string::npos;
    for_each_action(actions.list, [&](const Action& action) {
      const auto* track = action.as<action::Conntrack>();
      has_translations_ |= track != nullptr && track->nat.has_value();
      has_marks_ |= track != nullptr && sets_marks(*track);
      has_action_sets_ |= action.as<action::WriteActions>() != nullptr;
      if (const auto* learn = action.as<action::Learn>()) add_matched_bits(*learn, learned_matches_[learn->table]);
      has_exits_ |= action.as<action::Exit>() != nullptr;
    });
  };
  for (const auto& [id, table] : pipeline.tables()) {
    table.overlapping(Cube(), 0, [&](const Rule* rule) { note(*rule->actions); });
  }
  for (const auto& [id, group] : pipeline.groups()) {
    for (const Bucket& bucket : group->buckets) note(*bucket.actions);
  }
  number_of({});
}

const Branches& BranchMaker::of(const Rule* rule, const Place& place) {
  // Of a match, only the protocol is taken as given, so that rules with equal actions share their branches.
  Term protocol = rule == nullptr ? Term{} : rule->match.in_word(field::kEthType.word());
  protocol.mask &= field::kEthType.mask() | field::kIpProto.mask() | field::kVlanPresent.mask();
  protocol.value &= protocol.mask;
  if (rule != nullptr && rule->is_approximate()) return explore(rule, &place, {protocol});
  const Branches*& known =
      by_rule_[{rule == nullptr ? nullptr : rule->actions.get(), place.number(), protocol.value, protocol.mask}];
  if (known == nullptr) known = &explore(rule, &place, {protocol});
  return *known;
}

const Branches& BranchMaker::of_entering() { return explore(nullptr, nullptr, {}); }

const Branches& BranchMaker::explore(const Rule* rule, const Place* place, const Match& given) {
  constexpr size_t kMaxWalks = 4096;
  Branches& branches = made_.emplace_back();
  std::vector<bool> choices;
  for (size_t walks = 0; is_complete_; ++walks) {
    Walk walk(*this, given, choices);
    std::optional<Branch> branch = place == nullptr ? walk.from_entry() : walk.from_rule(rule, *place);
    if (branch) branches.push_back(std::move(*branch));
    while (!choices.empty() && !choices.back()) choices.pop_back();
    if (choices.empty()) break;
    choices.back() = false;
    is_complete_ &= walks < kMaxWalks;
  }
  return branches;
}

const BranchMaker::ActionRefs* BranchMaker::refs_of(const ActionList& actions) {
  const auto [entry, is_new] = refs_.try_emplace(&actions);
  for (size_t i = 0; is_new && i < actions.size(); ++i) entry->second.push_back(&actions[i]);
  return &entry->second;
}

uint32_t BranchMaker::number_of(const Continuation& continuation) {
  const auto& [frames, stack, action_set, runs_action_set, in_bucket, in_clone] = continuation;
  std::vector<uint64_t> spelling{frames.size() << 32 | stack.size() << 3 | uint64_t{runs_action_set} << 2 |
                                 uint64_t{in_bucket} << 1 | uint64_t{in_clone}};
  for (const Frame& frame : frames) {
    spelling.insert(spelling.end(),
                    {reinterpret_cast<uintptr_t>(frame.actions), uint64_t{frame.next} << 8 | frame.table});
  }
  for (const Slice slice : stack) spelling.push_back(slice.width);
  for (const Action* action : action_set) spelling.push_back(reinterpret_cast<uintptr_t>(action));
  const auto [entry, is_new] = continuation_numbers_.try_emplace(std::move(spelling), continuations_.size());
  if (is_new) continuations_.push_back(continuation);
  return entry->second;
}

bool BranchMaker::is_in_row(const Place& place) const {
  constexpr int kFewCalls = 2;
  return std::ranges::any_of(continuations_[place.continuation].frames, [](const Frame& frame) {
    int calls = 0;
    return std::ranges::any_of(*frame.actions,
                               [&](const Action* one) { return one->may_look_up() && ++calls > kFewCalls; });
  });
}

uint64_t BranchMaker::rank_of(const Place& place) const {
  // The table and the progress of the two outermost calls, and then the table of the lookup.
  uint64_t rank = 0;
  unsigned shift = 64;
  for (const Frame& frame : continuations_[place.continuation].frames) {
    if (shift > 16) rank |= (uint64_t{frame.table} << 16 | std::min<uint32_t>(frame.next, UINT16_MAX)) << (shift -= 24);
  }
  return rank | uint64_t{place.table} << (shift - 8);
}

}  // namespace flowproof
