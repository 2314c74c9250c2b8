// Runs the updates that overlap in time, with one scheduler, on the monitor's switches.
#pragma once

#include "schedule/journal.h"
#include "schedule/scheduler.h"
#include "update/update_options.h"
#include "update/update_scene.h"

namespace flowproof {

// One plan, from its acceptance until it is forgotten.
struct Update {
  std::string id;
  std::shared_ptr<const schedule::Plan> plan;
  UpdateOptions options;
  std::optional<Time> started;
  Duration elapsed{};
  schedule::Progress progress;
  size_t proved = 0, assumed = 0, acknowledged = 0;
  std::set<uint32_t> unmatched;  // the modifies and deletes that found no rule
  std::vector<schedule::Record> records;
  std::optional<Json> report;  // once it is over

  bool is_whole() const { return progress.subupdates_done == plan->subupdates.size(); }
};

class UpdateRunner {
 public:
  // Throws Error, and then sends nothing.
  void accept(const UpdateScene& scene, const std::shared_ptr<Update>& update);
  void advance(const UpdateScene& scene);
  void cancel(const Update& update);
  // Ends all at once, with their reports.
  void abandon(const UpdateScene& scene);

  bool is_idle() const { return running_.empty(); }
  bool knows(const std::string& plan) const { return scheduler_.has_plan(plan); }

 private:
  struct Flight {
    schedule::Scheduler::Send send;
    Update* update = nullptr;
    bool changes_one_rule = false;
  };
  // A flight that probes have not shown in the usual time.
  struct Doubt {
    Flight flight;
    Time since;
    Time calm_since;  // the switch's probes have not been queuing up
  };
  struct Post {
    DatapathId datapath = 0;
    std::string name;
    // What the flights were sent through. Null once the switch is lost.
    std::optional<ConnectionId> connection;
    uint64_t tables_read = 0;
    std::map<uint64_t, Flight> flights;  // by ticket
    std::map<uint64_t, Doubt> doubts;    // likewise
    Time last_news;
  };
  struct Running {
    std::shared_ptr<Update> update;
    std::vector<schedule::SwitchId> posts;  // for each of the plan's switches
  };

  schedule::Site site_for(const UpdateScene& scene, const Switch& at, const schedule::SwitchFacts& facts);
  // Returns whether the switch is still being calibrated.
  bool follow(const UpdateScene& scene, schedule::SwitchId id);
  void send(const UpdateScene& scene, Flight flight);
  void take(Post& post, const Receipt& receipt, Time now);
  void end_doubts(Network& network, Post& post, const Switch& at);
  void note_done(const Flight& flight, Time now);
  void fail(const Flight& flight, const std::string& cause);
  void lose(schedule::SwitchId id, const std::string& cause);
  void conclude(const UpdateScene& scene, schedule::PlanId id, const Running& running);

  schedule::Scheduler scheduler_;
  std::vector<Post> posts_;  // by the scheduler's ids
  std::map<DatapathId, schedule::SwitchId> ids_;
  std::map<schedule::PlanId, Running> running_;
  std::multimap<Time, Flight> draining_;
  Time calibrated_by_;
  // How long a packet may be under way, as our own show: on the switches followed so far in this step, and in the last.
  Duration longest_flight_{}, drain_at_least_{};
};

}  // namespace flowproof
