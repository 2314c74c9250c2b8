// Decides a stack of conditions, and says which of them clash if they do.
//
// The conditions along a path through a pipeline are many and easy, and one or two are new each time. So it keeps the
// last solution, mends only what a new condition breaks, and learns nothing: the searches above it do that.
// What that does not settle in a few steps goes to a SAT solver.
#pragma once

#include "probe/formulas.h"

namespace flowproof {

// Positions in a list of conditions that together are enough for some conclusion.
class Reasons {
 public:
  void add(uint32_t position) {
    const auto at = std::ranges::lower_bound(positions_, position);
    if (at == positions_.end() || *at != position) positions_.insert(at, position);
  }
  // Adds those of the others that come before `end`.
  void add(const Reasons& other, uint32_t end = UINT32_MAX) {
    for (const uint32_t position : other.positions_) {
      if (position < end) add(position);
    }
  }
  bool all_before(uint32_t end) const { return positions_.empty() || positions_.back() < end; }
  auto begin() const { return positions_.begin(); }
  auto end() const { return positions_.end(); }

 private:
  boost::container::small_vector<uint32_t, 10> positions_;
};

enum class Answer : uint8_t { kNo, kYes, kUnknown };

class WordSolver {
 public:
  WordSolver(Formulas& formulas, int64_t& budget);

  // A conjunction takes one position for each of its parts, but for those that it holds open already.
  uint32_t size() const { return static_cast<uint32_t>(conditions_.size()); }
  Literal at(uint32_t position) const { return conditions_[position].literal; }
  // Returns false, and adds to `clash`, if it plainly cannot hold. It must be taken back in either case.
  bool add(Literal literal, Reasons& clash);
  void take_back(uint32_t size);

  Answer solve(Reasons& clash);
  // True only if it plainly follows, and then adds to `why`.
  bool implies(Literal literal, Reasons& why) const;
  bool implies(Literal literal) const;
  // The value of a slice in one word, if the conditions plainly fix it.
  std::optional<uint64_t> fixed_value(Slice slice) const;
  void explain_value(Slice slice, Reasons& why) const { explain_bits(slice.word(), slice.mask(), false, why); }

  // After a yes: a solution. Conditions that were added since may have changed it.
  std::span<const uint64_t> solution() const { return solution_; }
  // The input bits that the last solution was made to have, rather than found to.
  const Cube& chosen() const { return chosen_; }
  bool last_solve_chose() const { return chose_; }
  // Moves the solution there, as far as bits are free.
  void lean_toward(const Header& header);

 private:
  static constexpr uint32_t kNone = UINT32_MAX;
  struct Condition {
    Literal literal = kTrue;
    uint32_t word = kNone;      // if it fixes bits
    uint32_t previous = kNone;  // the last condition before it that fixed bits of that word
    uint64_t fixed = 0;
  };
  struct Open {
    Literal literal;
    uint32_t position;
    uint64_t words;
    bool is_decided = false;  // a later condition is one way to meet it
  };

  struct Facts {
    uint32_t seen_at = 0;
    uint32_t open_at = kNone;  // its position, if it is an open condition
    bool holds = false;
  };

  bool add_part(Literal literal, Reasons& clash);
  void change(uint32_t word, uint64_t value);
  bool is_open(Literal literal) const { return literal < facts_.size() && facts_[literal].open_at != kNone; }
  bool holds(Literal literal) const;
  bool still_holds(Literal literal) const;
  // Whether the fixed bits make it false, or an open condition says as much.
  bool is_refuted(Literal literal) const;
  void explain_refuted(Literal literal, Reasons& why) const;
  void explain_bits(uint32_t word, uint64_t bits, bool one_is_enough, Reasons& why) const;
  Answer search(Reasons& clash, unsigned depth);
  Answer found(unsigned depth);
  Answer decide(size_t index, Reasons& clash, unsigned depth);
  uint32_t ways_left(Literal literal, uint32_t enough) const;
  bool dodge(const Term& unwanted);

  Formulas& formulas_;
  int64_t& budget_;
  std::vector<Condition> conditions_;
  std::vector<Open> open_;  // those that fix no bits
  std::vector<uint64_t> solution_;
  std::vector<uint64_t> fixed_;
  std::vector<uint32_t> last_fixer_;
  uint64_t unchecked_words_ = 0;      // an open condition that reads none of these holds
  mutable std::vector<Facts> facts_;  // by literal
  std::array<uint32_t, kStateWords> changed_at_{};
  uint32_t time_ = 0;
  Cube chosen_;
  bool chose_ = false;
  int rounds_left_ = 0;
};

}  // namespace flowproof
