// Takes plans, runs them on the monitor's switches, and says how they are doing. For the monitor's thread only.
#pragma once

#include <deque>
#include <memory>

#include "network/event.h"
#include "update/update_options.h"

namespace flowproof {

struct UpdateScene;
class UpdateRunner;
struct Update;

class UpdateDesk {
 public:
  UpdateDesk();
  UpdateDesk(const UpdateDesk&) = delete;
  UpdateDesk& operator=(const UpdateDesk&) = delete;
  ~UpdateDesk();

  // The request is a plan, with "options" if it likes. Returns the update's status. Throws Error to refuse it, and then
  // nothing has been sent.
  Json submit(const UpdateScene& scene, const Json& request);
  Json submit(const UpdateScene& scene, schedule::Plan plan, UpdateOptions options);
  // After each step of the monitor.
  void advance(const UpdateScene& scene);
  // Lets the sub-updates that have begun finish, and stops the others. Returns the status.
  Json cancel(const UpdateScene& scene, const std::string& id);
  // The monitor is about to stop: gives each running update its report.
  void abandon(const UpdateScene& scene);

  bool is_idle() const { return !runner_; }
  // Of the updates in list().
  size_t operations_done() const;
  // Of the running updates and the last few that are over, oldest first.
  Json list() const;
  // The same of one, or null. Adds its journal's "records" from number `since`, and the number of the "next"; and once
  // it is over and no record is left, its "report".
  Json status(const std::string& id, size_t since = 0) const;

 private:
  const Update* find(const std::string& id) const;
  bool is_met_already(const schedule::Reference& reference) const;

  std::unique_ptr<UpdateRunner> runner_;  // null while no update is running
  std::deque<std::shared_ptr<Update>> updates_;
  uint64_t last_number_ = 0;
};

}  // namespace flowproof
