// Follows one controller's changes into the pipeline, in order, and takes back those that the switch refuses.
// The changes of our own updates come the same way.
// It also tells the relay when a gated change may pass, and when the barriers behind a change may be answered.
#pragma once

#include "source/change_tracker.h"
#include "source/rule_source.h"

namespace flowproof {

class RelayedChanges final : public RuleSource {
 public:
  // `sequence` is the last change that came before the tables were read back.
  RelayedChanges(Network& network, ConnectionId connection, openflow::Dialect dialect, uint64_t sequence);

  // Changes are kept until there is a pipeline to put them in.
  void attach(Switch& at, RuleListener& listener, ChangeTracker& tracker);
  void take_change(Notice notice) { inbox_.push_back(std::move(notice)); }
  void take_forced(uint64_t sequence);
  // A drop went to the switch as the controller wrote it, not postponed.
  void take_original(uint64_t sequence);
  void take_error(ByteView error);
  // Before the monitors' ticks, and after them.
  void apply_changes();
  void tell_relay();

  const openflow::Dialect& dialect() const { return dialect_; }

  // Every change passes us on its way to the switch.
  void catch_up(Handler then) override { then(true); }
  bool is_prompt() const override { return true; }
  Duration grace() const override { return {}; }

 private:
  // One message that the switch may yet refuse.
  struct Message {
    Bytes bytes;
    uint64_t sequence = 0;
    std::optional<std::vector<Command>> commands;  // null if we cannot decode it
    bool refused = false;
    std::optional<Rule> postponed_drop;  // as the controller wrote it
    uint64_t committed_in = 0;
    Ticket ticket;
  };
  using SharedMessage = std::shared_ptr<Message>;
  // A message that changed the pipeline, or the commit of a bundle of them.
  struct Record {
    Origin origin;
    SharedMessage trigger;
    std::vector<SharedMessage> parts;
    std::vector<Delta> deltas;
  };

  bool admit(const Notice& notice, bool gated);
  bool take_in(Record record, bool gated);
  void apply_record(Record& record);
  void postpone_drop(Message& message);
  void remember(const SharedMessage& message);
  void take_back(uint64_t sequence);
  void take_acknowledgement(uint64_t sequence);
  void pass_gated();
  uint64_t first_without_effect() const;
  void read_back(Blindness why);
  void lose_sight(Blindness why);

  Network& network_;
  ConnectionId connection_;
  openflow::Dialect dialect_;
  openflow::ActionCache cache_;
  Switch* at_ = nullptr;
  RuleListener* listener_ = nullptr;
  ChangeTracker* tracker_ = nullptr;
  std::deque<Notice> inbox_;
  uint64_t applied_;
  uint64_t forwarded_;
  uint64_t acknowledged_;
  uint64_t confirmed_;
  uint64_t queued_ = 0;
  uint64_t progress_when_queued_ = 0;
  uint64_t mend_after_ = 0;  // our rules go back in once this change has been forwarded
  uint64_t read_ports_after_ = 0;
  bool barrier_out_ = false;
  bool gate_ = false;
  std::map<uint32_t, std::vector<SharedMessage>> bundles_;
  std::deque<Record> journal_;  // not yet acknowledged
  std::deque<SharedMessage> unacknowledged_;
  std::multimap<uint32_t, Message*> by_xid_;
};

}  // namespace flowproof
