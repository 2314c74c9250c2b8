#include "probe/circuit.h"

#include <algorithm>
#include <array>
#include <cadical.hpp>

#include "base/random.h"

namespace flowproof {

class Circuit::Solver : public CaDiCaL::Terminator {
 public:
  explicit Solver(int64_t& budget) : budget_(budget) {
    sat.set("quiet", 1);
    // These pay off on one long search, and we run thousands of short ones.
    for (const char* option : {"lucky", "elim", "probe", "walk", "compact"}) sat.set(option, 0);
    sat.set("profile", 0);
    sat.connect_terminator(this);
  }
  Solver(const Solver&) = delete;
  Solver& operator=(const Solver&) = delete;
  ~Solver() override { sat.disconnect_terminator(); }

  // The solver asks after every few decisions and conflicts.
  bool terminate() override { return (budget_ -= 10) <= 0; }

  CaDiCaL::Solver sat;

 private:
  int64_t& budget_;
};

Circuit::Circuit(int64_t& budget) : budget_(budget), nodes_(1), values_(1) {}
Circuit::~Circuit() = default;

Literal Circuit::variable(bool preferred) {
  nodes_.emplace_back();
  values_.push_back(static_cast<uint8_t>(preferred));
  return static_cast<Literal>(2 * (nodes_.size() - 1));
}

bool Circuit::evaluate(const Node& node) const {
  return std::ranges::all_of(operands(node), [&](Literal literal) { return value(literal); });
}

Literal Circuit::all_of(std::span<Literal> literals) {
  std::ranges::sort(literals);
  size_t count = 0;
  uint64_t hash = 0;
  for (const Literal literal : literals) {
    if (literal == kFalse || (count > 0 && literals[count - 1] == negated(literal))) return kFalse;
    if (literal == kTrue || (count > 0 && literals[count - 1] == literal)) continue;
    literals[count++] = literal;
    hash = scramble(hash + literal);
  }
  if (count <= 1) return count == 0 ? kTrue : literals[0];
  const std::span<const Literal> distinct = literals.first(count);
  // On a collision we just lose the sharing.
  const auto [entry, is_new] = by_hash_.try_emplace(hash, static_cast<uint32_t>(nodes_.size()));
  if (!is_new && std::ranges::equal(operands(nodes_[entry->second]), distinct)) return 2 * entry->second;
  --budget_;
  nodes_.push_back({.first = static_cast<uint32_t>(operands_.size()), .count = static_cast<uint32_t>(count)});
  operands_.insert(operands_.end(), distinct.begin(), distinct.end());
  values_.push_back(static_cast<uint8_t>(evaluate(nodes_.back())));
  return static_cast<Literal>(2 * (nodes_.size() - 1));
}

Literal Circuit::any_of(std::span<Literal> literals) {
  for (Literal& literal : literals) literal = negated(literal);
  return negated(all_of(literals));
}

Literal Circuit::both(Literal a, Literal b) {
  if (a <= kTrue) return a == kTrue ? b : kFalse;
  if (b <= kTrue) return b == kTrue ? a : kFalse;
  std::array literals{a, b};
  return all_of(literals);
}

void Circuit::require_any(std::span<const Literal> literals) {
  if (std::ranges::find(literals, kTrue) != literals.end()) return;
  assignment_holds_ &= std::ranges::any_of(literals, [&](Literal literal) { return value(literal); });
  std::vector<Literal>& clause = unsent_.emplace_back(literals.begin(), literals.end());
  std::erase(clause, kFalse);
}

// Only what a requirement or an assumption depends on ever reaches the solver.
int Circuit::encode(Literal literal) {
  const auto signed_variable = [&](Literal one) { return nodes_[one / 2].solver_variable * ((one & 1) != 0 ? -1 : 1); };
  CaDiCaL::Solver& sat = solver_->sat;
  std::vector<uint32_t> waiting;
  if (signed_variable(literal) == 0) waiting.push_back(literal / 2);
  while (!waiting.empty()) {
    const uint32_t index = waiting.back();
    const size_t before = waiting.size();
    for (const Literal operand : operands(nodes_[index])) {
      if (signed_variable(operand) == 0) waiting.push_back(operand / 2);
    }
    if (waiting.size() > before) continue;
    waiting.pop_back();
    Node& node = nodes_[index];
    if (node.solver_variable != 0) continue;
    const int gate = node.solver_variable = ++solver_variables_;
    budget_ -= node.count;
    sat.reserve(gate);
    sat.phase(values_[index] != 0 ? gate : -gate);
    if (node.count == 0) continue;
    for (const Literal operand : operands(node)) {
      for (const int one : {-gate, signed_variable(operand), 0}) sat.add(one);
    }
    for (const Literal operand : operands(node)) sat.add(-signed_variable(operand));
    sat.add(gate);
    sat.add(0);
  }
  return signed_variable(literal);
}

std::optional<bool> Circuit::solve(std::span<const Literal> assumptions) {
  if (budget_ <= 0) return std::nullopt;
  if (assignment_holds_ && std::ranges::all_of(assumptions, [&](Literal literal) { return value(literal); }))
    return true;
  if (std::ranges::find(assumptions, kFalse) != assumptions.end()) return false;
  if (std::ranges::any_of(unsent_, [](const auto& clause) { return clause.empty(); })) return false;
  if (!solver_) solver_ = std::make_unique<Solver>(budget_);
  CaDiCaL::Solver& sat = solver_->sat;
  std::vector<int> encoded;
  const auto encode_all = [&](std::span<const Literal> literals) {
    encoded.clear();
    for (const Literal literal : literals) {
      if (literal != kTrue) encoded.push_back(encode(literal));
    }
  };
  for (const std::vector<Literal>& clause : std::exchange(unsent_, {})) {
    encode_all(clause);
    for (const int literal : encoded) sat.add(literal);
    sat.add(0);
  }
  encode_all(assumptions);
  for (const int literal : encoded) sat.assume(literal);

  constexpr int kSatisfiable = 10;
  const int status = sat.solve();
  if (status == 0) return std::nullopt;
  if (status != kSatisfiable) return false;
  for (size_t i = 1; i < nodes_.size(); ++i) {
    const Node& node = nodes_[i];
    if (node.count > 0) {
      values_[i] = static_cast<uint8_t>(evaluate(node));
    } else if (node.solver_variable != 0) {
      values_[i] = static_cast<uint8_t>(sat.val(node.solver_variable) > 0);
    }
  }
  budget_ -= static_cast<int64_t>(nodes_.size() / 16);
  assignment_holds_ = true;
  return true;
}

}  // namespace flowproof
