// Packets sent, one after another, to a switch that has a rule and to one that lacks it.
#pragma once

#include "model/switch_state.h"
#include "probe/sequence.h"

namespace flowproof {

// Copy it to try several ways of going on.
class Dialogue {
 public:
  // What all copies share.
  struct Setting {
    const Pipeline& pipeline;
    std::span<const Vantage> vantages;
    const Rule& rule;
    int64_t runs = 0;  // of a packet through the pipeline, so far
  };

  explicit Dialogue(Setting& setting) : setting_(&setting) {}

  // False if the packet cannot be sent or its fate is in doubt; nothing more can be sent then.
  bool send(const Datagram& packet);
  bool send_all(std::span<const Datagram> packets);

  const std::vector<Datagram>& packets() const { return packets_; }
  // Of the last packet, in the switch that has the rule.
  const Journey& last() const { return *present_passage_; }
  // And in the other.
  const Journey& last_without() const { return absent_passage_ ? *absent_passage_ : last(); }
  // Whether the rule has had a part in what the switches now remember.
  bool left_a_trace() const { return absent_ && *absent_ != present_; }
  // Whether the last packet fared differently in the two, for certain.
  bool shows_rule() const { return vantage_.has_value(); }
  // Null unless it did.
  std::shared_ptr<const SequenceProbe> probe() const;

 private:
  bool is_usable(const Vantage& vantage, const Datagram& packet) const;

  Setting* setting_;
  std::vector<Datagram> packets_;
  SwitchState present_;
  std::optional<SwitchState> absent_;  // unset until a packet passes the rule
  std::shared_ptr<const Journey> present_passage_;
  std::shared_ptr<const Journey> absent_passage_;
  uint64_t usable_ = ~uint64_t{0};  // the vantages that all packets so far suit
  std::optional<size_t> vantage_;
};

}  // namespace flowproof
