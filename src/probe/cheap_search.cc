#include "probe/cheap_search.h"

#include "model/validity.h"
#include "probe/draw.h"

namespace flowproof {

CheapSearch::CheapSearch(const Pipeline& pipeline, const Question& question, std::span<const Vantage> vantages,
                         Random& random, int second_thoughts)
    : pipeline_(pipeline),
      question_(question),
      vantages_(vantages),
      random_(random),
      second_thoughts_(second_thoughts),
      wanted_(Match(question.rule->match).set(question.within)) {}

std::optional<Cube> CheapSearch::required_bits(size_t vantage) const {
  const Vantage& from = vantages_[vantage];
  const Match stable = wanted_.keep(pipeline_.graph().stable_bits(question_.rule->table));
  Cube cube(stable.keep(input_bits(from)));
  Header start = cube.value;
  start.set(field::kActionSetOutput, port::kUnset);
  if (!stable.matches(start) || !cube.overlaps(from.tag)) return std::nullopt;
  cube.narrow(from.tag);
  return cube;
}

bool CheapSearch::offer(const Header& packet, size_t vantage) {
  scratch_.packet = packet;
  scratch_.vantage = vantage;
  const Trial trial = try_probe(pipeline_, question_, vantages_[vantage], scratch_);
  hit |= trial.hit;
  if (trial.good && trial.merit > merit_) {
    merit_ = trial.merit;
    best = std::move(scratch_);
  }
  return trial.good;
}

bool CheapSearch::draw_from(const Cube& cube, size_t vantage, int draws, bool adventurous) {
  constexpr int kDrawsForSoundness = 6;
  const bool port_is_free = cube.mask.get(field::kInPort) == 0;
  int spent_since_found = 0;
  for (int i = 0; best || i < draws; ++i) {
    const bool unsound = port_is_free && best && (merit_ < Trial::kSound || best->absent.turned_back);
    if (best &&
        (merit_ == Trial::kBest || spent_since_found++ >= second_thoughts_ + (unsound ? kDrawsForSoundness : 0))) {
      break;
    }
    const bool other_ports = unsound && spent_since_found > 2;
    if (const auto packet = draw_packet(cube, vantages_[vantage], random_, (adventurous && i > 0) || other_ports)) {
      offer(*packet, vantage);
    }
  }
  return best.has_value();
}

bool CheapSearch::draw_inside(const Cube& region, int draws, bool adventurous) {
  for (size_t vantage = 0; vantage < vantages_.size(); ++vantage) {
    const bool possible = region.overlaps(vantages_[vantage].tag) && (vantage == 0 || !vantages_[vantage].tunnels);
    if (possible && draw_from(region, vantage, draws, adventurous)) return true;
  }
  return false;
}

bool CheapSearch::draw_inside(const TableView& view) {
  if (draw_inside(view.region, 2, true)) return true;
  for (size_t vantage = 0; vantage < vantages_.size() && !vantages_[vantage].tunnels; ++vantage) {
    Header packet;
    std::copy_n(view.header.words.begin(), kWireWords, packet.words.begin());
    if (make_valid(packet) && offer(packet, vantage)) return true;
  }
  return false;
}

bool CheapSearch::turn_back() {
  // A rule that sends toward a host can still be seen to be there: a packet from that very port goes nowhere.
  Cube region(wanted_);
  if (region.mask.get(field::kInPort) != 0) return false;
  return std::ranges::any_of(question_.rule->actions->list, [&](const Action& action) {
    const auto* output = action.as<action::Output>();
    if (output != nullptr) region.narrow(term(field::kInPort, output->port));
    return output != nullptr && draw_inside(region, 2, false);
  });
}

bool CheapSearch::subtract() {
  constexpr size_t kBudget = 20'000;
  constexpr int kPorts = 2;
  if (pipeline_.share(question_.rule) == nullptr) return false;
  for (size_t vantage = 0; vantage < vantages_.size(); ++vantage) {
    const Vantage& from = vantages_[vantage];
    for (int i = 0; i < kPorts && !from.in_ports.empty() && wanted_.overlaps(from.tag); ++i) {
      Cube region(Match{term(field::kInPort, random_.pick(from.in_ports))}.set(from.tag).set(wanted_));
      const TableView view = view_in_table(pipeline_, *question_.rule, region, sample(), kBudget);
      if (view.kind == TableView::Kind::kVisible && draw_inside(view)) return true;
    }
  }
  return false;
}

// Picks one of the last lookups that the packet went through, and gives it the bits of another rule of that table.
std::optional<Header> CheapSearch::bend(const Header& packet, const Cube& required, const Vantage& vantage) {
  const TableGraph& graph = pipeline_.graph();
  const TableId goal = question_.rule->table;
  std::vector<Header> seen;
  Run run;
  interpret(pipeline_, packet, question_.present, run, &seen);
  const bool reached = run.took(question_.rule);
  if (reached && (run.emissions.empty() ? random_.below(2) == 0 : !run.doubt)) {
    seen.clear();
    interpret(pipeline_, packet, question_.otherwise(), run, &seen);
  }
  size_t step = run.steps.size();
  while (step > 1 && !reached && !graph.leads_to(run.steps[step - 1].table, goal)) --step;
  while (step > 1 && random_.below(3) == 0) --step;
  if (step-- == 0) return std::nullopt;

  // What the pipeline computed on the way there stays as it is.
  Cube options = required;
  const Header& inputs = input_bits(vantage);
  for (uint32_t word = 0; word < kWords; ++word) {
    const uint64_t computed = ~inputs.words[word] | (seen[step].words[word] ^ packet.words[word]);
    options.narrow(Term{word, seen[step].words[word] & computed, computed});
  }
  options.mask.fill(field::kConjunctionId, false);
  const TableId table = run.steps[step].table;
  const Rule* chosen = nullptr;
  size_t count = 0;
  pipeline_.table(table).overlapping(options, 0, [&](const Rule* rule) {
    const bool useful = reached || rule->actions->conjunctive
                            ? !rule->actions->list.empty()
                            : rule->actions->footprint.calls.any() || rule->actions->footprint.uses_groups;
    if (useful && rule != run.steps[step].rule && random_.below(++count) == 0) chosen = rule;
  });
  if (chosen == nullptr) return std::nullopt;

  Cube kept = required;
  for (size_t i = 0; i < step; ++i) {
    const Rule* passed = run.steps[i].rule;
    if (passed != nullptr && kept.overlaps(passed->match) && passed->match.keep(inputs).matches(packet)) {
      kept.narrow(passed->match.keep(inputs));
    }
  }
  if (table == goal) {
    // Clauses of a conjunction add up.
    for (uint32_t word = 0; word < kWireWords; ++word) {
      const uint64_t bits = pipeline_.has_conjunctions(goal) ? pipeline_.table(goal).matched_bits().words[word] : 0;
      kept.narrow(Term{word, packet.words[word] & bits, bits});
    }
  }
  kept.narrow(chosen->match.keep(inputs));
  return draw_packet(kept, vantage, random_);
}

bool CheapSearch::steer(int moves, bool until_hit) {
  constexpr int kMovesPerStart = 12;
  for (size_t vantage = 0; vantage < vantages_.size(); ++vantage) {
    const Vantage& from = vantages_[vantage];
    std::optional<Cube> required = required_bits(vantage);
    if (!required || (from.tunnels && vantage > 0)) continue;
    // Most fields that could be rewritten on the way are not.
    if (const Match own = wanted_.keep(input_bits(from)); required->overlaps(own)) required->narrow(own);
    std::optional<Header> packet;
    for (int move = 0; move < moves; ++move) {
      const std::optional<Header> next = packet && move % kMovesPerStart != 0
                                             ? bend(*packet, *required, from)
                                             : draw_packet(*required, from, random_, move > 0);
      if (!next) continue;
      packet = next;
      if (offer(*packet, vantage) || (until_hit && hit)) return best.has_value();
    }
  }
  return false;
}

void CheapSearch::tidy() {
  using namespace field;
  if (!best) return;
  // In groups that make sense only together, and then alone.
  static const std::vector<std::vector<Slice>> kFields{
      {kTunnel},
      {kTunnelId},
      {kTunnelSrc},
      {kTunnelDst},
      {kTunnelIpv6Src, kTunnelIpv6Dst},
      {at(21, 0, 64)},
      {at(22, 0, 64 * kTunnelOptions)},
      {at(0, 16, 16), at(0, 48, 16 + (2 * 64)), at(4, 48, 16 + (10 * 64))},
      {kFragment, kSrcPort, kDstPort},
      {kIpProto, kSrcPort, kDstPort, kTcpFlags},
      {kVlanTci},
      {kVlanPriority},
      {kEthSrc},
      {kEthDst},
      {kIpTtl},
      {kIpTos},
      {kIpSrc},
      {kIpDst},
      {kIpv6Src},
      {kIpv6Dst},
      {kIpv6Label},
      {kSrcPort},
      {kDstPort},
      {kTcpFlags},
      {kMplsTtl},
      {kInPort},
      {kInPort},
      {kInPort}};
  for (const std::vector<Slice>& fields : kFields) {
    const size_t vantage = best->vantage;
    Cube others = required_bits(vantage).value_or(Cube());
    for (uint32_t word = 0; word < kInputWords; ++word) {
      Header loose;
      for (const Slice slice : fields) loose.fill(slice, true);
      others.narrow(Term{word, best->packet.words[word] & ~loose.words[word], ~loose.words[word]});
    }
    const std::optional<Header> packet = draw_packet(others, vantages_[vantage], random_);
    if (!packet || *packet == best->packet) continue;
    const int before = merit_--;  // as good is good enough
    offer(*packet, vantage);
    merit_ = std::max(merit_, before);
  }
}

}  // namespace flowproof
