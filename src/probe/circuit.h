// Boolean formulas with shared structure, a current assignment to evaluate them under, and CaDiCaL to find the next.
#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <vector>

namespace flowproof {

// A node's number, doubled; plus one if negated.
using Literal = uint32_t;
constexpr Literal kFalse = 0;
constexpr Literal kTrue = 1;
constexpr Literal negated(Literal literal) { return literal ^ 1; }
constexpr Literal literal_if(Literal literal, bool holds) { return holds ? literal : negated(literal); }

class Circuit {
 public:
  // Solving and building both draw on `budget`, which is in steps, so that a result never depends on the machine.
  explicit Circuit(int64_t& budget);
  Circuit(const Circuit&) = delete;
  Circuit& operator=(const Circuit&) = delete;
  ~Circuit();

  // The solver leans to the `preferred` value, and a variable that nothing constrains keeps it.
  Literal variable(bool preferred);
  // These may reorder their argument.
  Literal all_of(std::span<Literal> literals);
  Literal any_of(std::span<Literal> literals);
  Literal both(Literal a, Literal b);
  Literal either(Literal a, Literal b) { return negated(both(negated(a), negated(b))); }
  Literal differ(Literal a, Literal b) { return either(both(a, negated(b)), both(negated(a), b)); }

  // Under the current assignment.
  bool value(Literal literal) const { return (values_[literal / 2] ^ (literal & 1)) != 0; }

  // From now on, one of these holds.
  void require_any(std::span<const Literal> literals);
  void require(Literal literal) { require_any({&literal, 1}); }
  // Moves to an assignment that meets the requirements and the assumptions. Null if the budget ran out.
  std::optional<bool> solve(std::span<const Literal> assumptions = {});

 private:
  struct Node {
    uint32_t first = 0;  // into `operands_`
    uint32_t count = 0;  // none for a variable
    int solver_variable = 0;
  };
  class Solver;

  std::span<const Literal> operands(const Node& node) const {
    return std::span(operands_).subspan(node.first, node.count);
  }
  bool evaluate(const Node& node) const;
  int encode(Literal literal);

  int64_t& budget_;
  std::vector<Node> nodes_;
  std::vector<Literal> operands_;
  std::vector<uint8_t> values_;
  boost::unordered_flat_map<uint64_t, uint32_t> by_hash_;
  std::vector<std::vector<Literal>> unsent_;  // requirements that the solver has not seen yet
  bool assignment_holds_ = true;
  std::unique_ptr<Solver> solver_;
  int solver_variables_ = 0;
};

}  // namespace flowproof
