// Probes found by trying packets. Finding none proves nothing.
#pragma once

#include "base/random.h"
#include "probe/question.h"
#include "probe/subtraction.h"

namespace flowproof {

class CheapSearch {
 public:
  CheapSearch(const Pipeline& pipeline, const Question& question, std::span<const Vantage> vantages, Random& random,
              int second_thoughts);

  std::optional<Probe> best;
  bool hit = false;  // the rule took some packet, probe or not

  // The last packet tried.
  const Header& sample() const { return scratch_.packet; }
  // The input bits that every packet for the rule has; null if the vantage has no such packet.
  std::optional<Cube> required_bits(size_t vantage) const;

  // Each returns whether there is a probe now.
  bool draw_inside(const Cube& region, int draws, bool adventurous);
  bool draw_inside(const TableView& view);
  // Tries packets that come in on the port that the rule sends to.
  bool turn_back();
  // Subtracts the overlapping rules, given the tag and an input port.
  bool subtract();
  // Bends packets toward rules that lead on, table by table.
  bool steer(int moves, bool until_hit = false);
  // Keeps the packet if it is the best probe so far.
  bool offer(const Header& packet, size_t vantage);
  void forget() {
    best.reset();
    merit_ = -1;
  }
  // Makes the best probe as ordinary as it can be, field by field.
  void tidy();

 private:
  bool draw_from(const Cube& cube, size_t vantage, int draws, bool adventurous);
  std::optional<Header> bend(const Header& packet, const Cube& required, const Vantage& vantage);

  const Pipeline& pipeline_;
  const Question& question_;
  std::span<const Vantage> vantages_;
  Random& random_;
  int second_thoughts_;
  Match wanted_;  // the rule's match, narrowed by the question
  int merit_ = -1;
  Probe scratch_;
};

}  // namespace flowproof
