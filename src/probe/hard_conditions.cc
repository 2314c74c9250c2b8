#include "probe/hard_conditions.h"

#include <cadical.hpp>

namespace flowproof {
namespace {

class Encoding : public CaDiCaL::Terminator {
 public:
  Encoding(const Formulas& formulas, std::span<const uint64_t> solution, int64_t& budget)
      : formulas_(formulas), solution_(solution), budget_(budget) {
    sat.set("quiet", 1);
    for (const char* option : {"lucky", "elim", "probe", "walk", "compact", "profile"}) sat.set(option, 0);
    sat.connect_terminator(this);
  }
  Encoding(const Encoding&) = delete;
  Encoding& operator=(const Encoding&) = delete;
  ~Encoding() override { sat.disconnect_terminator(); }

  bool terminate() override { return (budget_ -= 10) <= 0; }

  int encode(Literal literal) {
    const int sign = (literal & 1) != 0 ? -1 : 1;
    if (const auto known = gates_.find(literal / 2); known != gates_.end()) return sign * known->second;
    const Formulas::Node& node = formulas_.node(literal);
    std::vector<int> inputs;
    inputs.reserve(node.count);
    for (uint32_t i = 0; i < node.count; ++i) inputs.push_back(encode(formulas_.operand(node, i)));
    for (uint64_t rest = node.term.mask; rest != 0; rest &= rest - 1) {
      const int bit = std::countr_zero(rest);
      inputs.push_back(variable(node.term.word, bit) * ((node.term.value >> bit & 1) != 0 ? 1 : -1));
    }
    const int gate = gates_[literal / 2] = ++count_;
    budget_ -= static_cast<int64_t>(1 + (inputs.size() / 4));
    for (const int input : inputs) {
      for (const int one : {-gate, input, 0}) sat.add(one);
    }
    for (const int input : inputs) sat.add(-input);
    sat.add(gate);
    sat.add(0);
    return sign * gate;
  }

  CaDiCaL::Solver sat;
  boost::unordered_flat_map<uint32_t, int> variables;  // by word and bit

 private:
  int variable(uint32_t word, int bit) {
    const auto [entry, is_new] = variables.try_emplace((word * 64) + bit, count_ + 1);
    if (is_new) {
      sat.reserve(++count_);
      sat.phase((solution_[word] >> bit & 1) != 0 ? count_ : -count_);
    }
    return entry->second;
  }

  const Formulas& formulas_;
  std::span<const uint64_t> solution_;
  int64_t& budget_;
  boost::unordered_flat_map<uint32_t, int> gates_;
  int count_ = 0;
};

}  // namespace

Answer solve_by_bits(const Formulas& formulas, std::span<const Literal> conditions, std::span<const uint64_t> solution,
                     int64_t& budget, std::vector<Term>& bits, Reasons& clash) {
  constexpr int kSatisfiable = 10;
  Encoding encoding(formulas, solution, budget);
  std::vector<int> assumed;
  assumed.reserve(conditions.size());
  for (const Literal condition : conditions) assumed.push_back(encoding.encode(condition));
  for (const int one : assumed) encoding.sat.assume(one);
  const int status = encoding.sat.solve();
  if (status == 0) return Answer::kUnknown;
  if (status != kSatisfiable) {
    for (uint32_t i = 0; i < assumed.size(); ++i) {
      if (encoding.sat.failed(assumed[i])) clash.add(i);
    }
    return Answer::kNo;
  }
  for (const auto& [place, variable] : encoding.variables) {
    const uint64_t bit = uint64_t{1} << (place % 64);
    bits.push_back({place / 64, encoding.sat.val(variable) > 0 ? bit : 0, bit});
  }
  return Answer::kYes;
}

}  // namespace flowproof
