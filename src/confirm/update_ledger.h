// Follows the changes that updates make on one switch to their end, and writes a receipt for each step.
//
// More hangs on these than on a controller's changes, as the next operation is sent on their word. So one that no probe
// can prove is assumed only once something sent after it has been seen in the data plane: a proved change, or else a
// marker. Where not even a marker can be seen, it gets a fixed time. A slow switch has no time for many markers, so its
// barriers serve instead, for as long as a marker now and then shows that they wait for the data plane.
#pragma once

#include "confirm/update_marker.h"

namespace flowproof {

// Open vSwitch brings its cache up to date in rounds that start at least 5 ms apart.
constexpr Duration kCacheLag = std::chrono::milliseconds(12);

struct Receipt {
  enum class Kind : uint8_t {
    kTaken,  // the switch has worked it off; one of the others follows
    kProved,
    kAssumed,
    kAcknowledged,  // its ticket trusts barriers
    kRefused,
    kUnconfirmed,  // acknowledged, but probes do not show it
  };
  Kind kind = Kind::kTaken;
  uint64_t ticket = 0;
  std::string error;
};

class Ledger {
 public:
  Ledger(Network& network, ProbeSender& sender, Switch& at)
      : network_(network), at_(at), marker_(network, sender, at) {}

  // Once: times a barrier, and sends a few markers to learn whether barriers can pace an update.
  void calibrate(bool with_markers);
  bool is_calibrating() const { return is_timing_ || (marker_.is_out() && marker_.times_seen() < kCalibration); }
  // Of an idle switch.
  Duration round_trip() const { return round_trip_.value_or(Duration::zero()); }
  bool answers_early() const { return marker_.answers_early(); }
  bool has_markers() const { return marker_.can_be_sent(); }
  std::vector<Receipt> take_receipts() { return std::exchange(receipts_, {}); }
  // The rules that are in the pipeline, or out of it, for changes that the switch has not taken yet.
  int64_t untaken_growth() const { return untaken_growth_; }

  // Tickets come in the order of their numbers. Those that were not entered are ignored.
  void enter(const Origin& origin, int64_t growth, bool changes_forwarding);
  std::optional<uint64_t> sequence_of(const Ticket& ticket);
  void note_acknowledged(ConnectionId connection, uint64_t sequence);
  void note_refused(const Ticket& ticket, std::string error);
  // These three are about one of the rules that the message changes.
  void note_proved(const Ticket& ticket);
  void note_unprovable(const Ticket& ticket);
  void note_unconfirmed(const Ticket& ticket);
  // The confirmer has done with all of them.
  void note_closed(const Ticket& ticket);
  void forget(ConnectionId connection);
  void tick();

 private:
  static constexpr unsigned kCalibration = 3;

  struct Entry {
    Origin origin;
    int64_t growth = 0;
    bool changes_forwarding = false;
    bool has_proof = false;
    bool is_unprovable = false;
    bool is_taken = false;
    std::optional<Time> acknowledged;
    std::optional<Time> passed;  // when it, or something sent after it, was seen in the data plane
  };

  void time_barrier();
  void try_markers();
  Entry* find(uint64_t ticket);
  void take(Entry& entry);
  void end(Entry& entry, Receipt::Kind how, std::string error = {});
  void note_passed(uint64_t ticket);
  bool is_slow_and_honest() const;
  bool needs_marker() const;
  std::optional<Time> safe_at(const Entry& entry) const;

  Network& network_;
  Switch& at_;
  Marker marker_;
  std::map<uint64_t, Entry> entries_;  // by ticket, as are the sets
  std::set<uint64_t> unacknowledged_;
  std::set<uint64_t> unwitnessed_;  // unprovable, and not yet passed
  std::set<uint64_t> closed_;       // waiting only to be assumed
  std::optional<Duration> round_trip_;
  bool is_timing_ = false;
  uint64_t last_acknowledged_ = 0;
  uint64_t last_passed_ = 0;
  size_t trusted_since_marker_ = 0;
  int64_t untaken_growth_ = 0;
  std::vector<Receipt> receipts_;
};

}  // namespace flowproof
