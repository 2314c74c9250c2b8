// The steady rounds of one switch: every provable rule in turn, with a new header and the next of its priority
// probes. On a route where each header takes a cache entry, most rounds send the same packets again instead.
//
// In a pipeline, a rule sits out its turn if another rule's probe has shown it since the last. The packets that are
// left are a covering set, which needs no upkeep: it forms anew in each round, from the rules as they then are.
#pragma once

#include "rules/rule_faults.h"

namespace flowproof {

class ProbeRounds {
 public:
  ProbeRounds(Network& network, ProbeSender& sender, Switch& at, ProbeRetry& retry, Expiry& expiry, RuleFaults& faults)
      : network_(network), sender_(sender), at_(at), retry_(retry), expiry_(expiry), faults_(faults) {}

  void note(const Delta& delta);
  // The rules were replaced wholesale.
  void clear();
  void note_new_vantages() { ++vantage_epoch_; }
  // Probes the rule, and its overlaps, ahead of its turn.
  void hurry(const SharedRule& rule);
  // Sends one packet as a probe of the last rule that it should meet, if that does no harm. Returns how many it sent.
  size_t try_packet(const Header& packet);
  void tick();
  // Does a slice of the searching.
  void think();

  // When a probe for the rule last fared as it should.
  std::optional<Time> last_proof(const Rule* rule) const;
  // How long the last full round took.
  Duration period() const { return period_; }

 private:
  struct Watch {
    SharedRule rule;  // null once the watch has ended
    const ProbeSet::Entry* entry = nullptr;
    uint64_t entry_found_at = 0;  // ProbeSet::erasures()
    uint64_t planned_in = 0;      // the epoch of its priority probes; 0 if they are out of date
    std::vector<std::pair<std::array<uint64_t, kWireWords>, uint8_t>> order_probes;  // with their vantages
    size_t next_order_probe = 0;
    unsigned visits = 0;    // from anywhere, so that the rules get their new headers in different rounds
    bool is_shown = false;  // by another rule's probe, since its last turn
    uint8_t tries = 0;      // of such probes, likewise
    std::optional<Time> last_proof;
  };

  // The round and the probes under way hold these, since a look-up among a million rules waits for memory.
  using SharedWatch = std::shared_ptr<Watch>;

  void enqueue(const Rule* rule);
  void drop(const Rule* rule);
  const ProbeSet::Entry* entry_of(Watch& watch) const;
  void fetch_ahead();
  // The other rules that the watch's probe proves. They sit out their next turn.
  std::vector<SharedWatch> share_probe(const Watch& watch, const Header& packet, size_t vantage);
  // These return the number of packets sent.
  size_t send_own_probe(const SharedWatch& watch, const ProbeSet::Entry& entry, bool is_fresh);
  size_t visit(const SharedWatch& shared, bool is_hurried);
  void plan_orders(const Rule* rule, Watch& watch);
  size_t send(const SharedWatch& watch, const Header& packet, const Run& run, size_t vantage, Purpose purpose);

  Network& network_;
  ProbeSender& sender_;
  Switch& at_;
  ProbeRetry& retry_;
  Expiry& expiry_;
  RuleFaults& faults_;
  boost::unordered_flat_map<const Rule*, SharedWatch> watches_;
  std::deque<SharedWatch> queue_;
  std::deque<SharedRule> hurried_;
  uint64_t vantage_epoch_ = 1;
  bool hurried_turn_ = false;
  Time next_burst_;
  size_t left_in_round_ = 0;
  Time round_started_;
  Duration period_{};
};

}  // namespace flowproof
