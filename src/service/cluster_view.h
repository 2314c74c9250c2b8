// One instance's view of its cluster. Like the rest of the monitor it owns no socket: messages go in and come out.
//
// The switches of other instances stand in our network without a monitor. Packets for them, and packets of theirs that
// our switches catch, are passed on. Whatever gets lost on the way takes its controls with it, and so proves nothing.
// The live instance with the lowest id colours the whole network.
#pragma once

#include "route/link_watch.h"
#include "service/cluster_records.h"
#include "service/switch_monitor.h"

namespace flowproof {

struct ClusterMessage {
  enum class Kind : uint8_t {
    kRecord,  // for all, under `key`
    kStored,  // a record that was kept from before we joined; its author may be long gone
    kInject,
    kCaught,
  };
  Kind kind = Kind::kRecord;
  std::string key;  // of a record; else the instance that it is for
  Bytes body;
};

class ClusterView {
 public:
  struct Listeners {
    std::function<void(Switch&, bool to_us)> on_handover;
    std::function<void()> on_presence;  // another instance's switch has come or gone
  };

  ClusterView(Network& network, ProbeSender& sender, LinkWatch& links, std::map<DatapathId, SwitchMonitor>& monitors,
              InstanceId instance, Listeners listeners);

  void take(const ClusterMessage& message);
  std::vector<ClusterMessage> take_outbox();
  void tick();
  void leave();

  // The switch has just connected to us.
  void claim(Switch& at);
  // Something that others need to know of our switches may have changed.
  void note_change() { has_news_ = true; }
  void pass_caught(InstanceId sender, const Switch& at, ByteView packet_in);
  // Colours the switches as the leader says, and returns how many colours there are. Null if we lead.
  std::optional<unsigned> adopt_colours();

  bool is_settled() const;
  bool knows(DatapathId id) const { return records_.contains(id); }
  bool may_have_had_other_owner(DatapathId id) const;
  std::vector<InstanceId> others() const;
  Json status() const;

 private:
  struct Member {
    MemberRecord record;
    Time heard;
    bool live = false;
  };
  struct Known {
    SwitchRecord record;
    std::string text;
    Time heard;
    bool is_new = true;  // to our network
  };

  void take_member(MemberRecord record);
  void take_switch(SwitchRecord record, std::string_view text);
  void take_lot(ByteView lot, bool caught);
  void adopt_tags(const MemberRecord& record);
  void check_presence();
  void settle_owner(DatapathId id, std::map<InstanceId, Known>& records);
  void guard_shared(SwitchMonitor& watch, const std::map<InstanceId, Known>& records);
  void mirror(Switch& at, const SwitchRecord& record);
  void mirror_links();
  void publish_switches(bool all);
  void publish_member(bool leaving);
  bool is_live(InstanceId instance) const;
  const Member* leader() const;

  Network& network_;
  ProbeSender& sender_;
  LinkWatch& links_;
  std::map<DatapathId, SwitchMonitor>& monitors_;
  InstanceId instance_;
  Listeners listeners_;

  std::map<InstanceId, Member> members_;
  std::map<DatapathId, std::map<InstanceId, Known>> records_;
  std::map<DatapathId, uint64_t> claims_;
  std::map<DatapathId, std::string> published_;
  std::vector<ClusterMessage> outbox_;
  std::map<InstanceId, Bytes> caught_;
  std::optional<Time> started_;
  Time heard_self_;
  Time hearing_since_;
  bool hears_ = false;
  bool has_complained_ = false;
  uint64_t changes_passed_ = 0;
  bool has_news_ = true;
  bool has_mail_ = false;
  Time next_heartbeat_, next_news_, next_repeat_;
  uint64_t malformed_ = 0;
};

}  // namespace flowproof
