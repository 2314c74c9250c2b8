// Follows each change of one switch until its data plane shows it. The method is from "ProboScope: Data Plane Probe
// Packet Generation".
//
// A change ends in one of three ways. It is *proved* by a probe. It is *assumed*, if it has no probe, once the switch
// has acknowledged it and as much time has passed as provable changes have lately needed. Or it stays *unconfirmed*
// for so long that we stop waiting for it.
#pragma once

#include "confirm/change_evidence.h"
#include "confirm/update_ledger.h"
#include "source/change_tracker.h"

namespace flowproof {

class Confirmer final : public ChangeTracker {
 public:
  struct Listeners {
    std::function<void(const SharedRule&, unsigned packets)> on_probe;
    std::function<void(const SharedRule&, const ChangeProbe&)>
        on_overdue;  // an added or modified rule that has not shown up
    std::function<void(const SharedRule&)> on_settled;
  };

  Confirmer(Network& network, ProbeSender& sender, Switch& at, Listeners listeners)
      : network_(network), sender_(sender), at_(at), listeners_(std::move(listeners)), ledger_(network, sender, at) {}

  bool admit(const Delta& delta, const Origin& origin, bool gated) override;
  // The message's fate will be in the ledger.
  void enter(const Origin& origin, int64_t growth, bool changes_forwarding) override;
  // The token for the barrier behind such a message.
  uint32_t expect_barrier(ConnectionId connection, const Ticket& ticket);
  Ledger& ledger() { return ledger_; }
  // For changes that nobody waits for, and that the switch made or will make by itself.
  void disturb(const Delta& delta, Duration how_long);
  void note_forwarded(ConnectionId connection, uint64_t sequence) override;
  void note_acknowledged(ConnectionId connection, uint64_t sequence) override;
  void note_refused(const Ticket& ticket, std::string error) override {
    ledger_.note_refused(ticket, std::move(error));
  }
  void withdraw(ConnectionId connection, uint64_t first, uint64_t last) override;
  // Its changes can no longer be followed.
  void forget(ConnectionId connection);
  void tick();

  std::optional<uint64_t> first_open(ConnectionId connection) const override;
  std::optional<uint64_t> first_warming(ConnectionId connection) const override;
  uint64_t progress() const override { return progress_; }
  size_t open_count() const { return watched_.size() + assumed_.size(); }

 private:
  struct Tracked : Change {
    Origin origin;
    Time acknowledged = Time::max();
    std::optional<ChangeProbe> probe;
    bool open = true;   // barriers wait for it
    bool warm = false;  // its probe is in the datapath's cache, and will turn when real traffic does
    bool overdue = false;
    bool seen_late = false;  // a probe sent after the acknowledgement met the old state
    std::optional<Time> proved_at;
    Time next_poll;
    Time last_poll;
    Time first_poll = Time::max();
    bool awaits_result = false;
    bool blocked = false;
    unsigned polls = 0;
    unsigned silent_rounds = 0;
    unsigned old_rounds = 0;
    FaultId fault = 0;
  };
  struct Lane {
    std::multiset<uint64_t> open;
    std::multiset<uint64_t> warming;
    std::deque<std::pair<uint64_t, uint64_t>> unacknowledged;  // sequence and id
    uint64_t forwarded = 0;
  };

  Tracked& track(Change change, const Origin& origin);
  Tracked* find(uint64_t id);
  void erase(Tracked& change);
  bool spoils_earlier(const Delta& delta, uint64_t first_new);
  std::optional<ChangeEvidence> plan(Tracked& change, bool may_solve);
  void warm_up(Tracked& change);
  bool must_wait_its_turn(const Tracked& change) const;
  void poll(Tracked& change, Duration interval);
  void take_result(uint64_t id, const Header& packet, const ProbeResult& result);
  void poll_watched();
  void resolve_assumed();
  void prove(Tracked& change, Time at);
  void give_up(Tracked& change);
  void report_stuck(Tracked& change, const ChangeEvidence& evidence, const Fate& seen);
  void assume(Tracked& change);
  void close(Tracked& change);
  void settle(Tracked& change, Time quiet_at);
  Json describe(const Tracked& change) const;

  Network& network_;
  ProbeSender& sender_;
  Switch& at_;
  Listeners listeners_;
  Ledger ledger_;
  std::vector<Origin> maybe_closed_;  // messages with tickets that may have no open change left
  std::map<uint64_t, Tracked> changes_;
  std::map<ConnectionId, Lane> lanes_;
  uint64_t last_id_ = 0;
  uint64_t progress_ = 0;
  std::set<uint64_t> watched_;
  std::set<uint64_t> assumed_;
  std::set<uint64_t> overdue_;
  std::set<std::pair<Time, uint64_t>> cooling_;  // proved, but the cache may not have followed until then
  std::set<std::pair<Time, uint64_t>> settled_;  // by when to forget them
  uint64_t cursor_ = 0;
  size_t credit_ = 0;
  size_t update_packets_ = 0;  // of probes for changes with tickets, and not yet accounted for
  Time last_proof_;
};

}  // namespace flowproof
