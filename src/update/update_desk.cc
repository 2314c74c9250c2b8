#include "update/update_desk.h"

#include <ranges>

#include "base/error.h"
#include "base/text.h"
#include "update/update_runner.h"

namespace flowproof {
namespace {

constexpr ptrdiff_t kRemembered = 16;
constexpr size_t kMaxRunning = 256;
constexpr size_t kRecordsAtOnce = 20'000;

const char* state_of(const Update& update) {
  if (update.report) return update.is_whole() ? "done" : "failed";
  return update.progress.operations_sent > 0 ? "running" : "waiting";
}

Json summary_of(const Update& update) {
  return {{"id", update.id},
          {"name", update.plan->name},
          {"state", state_of(update)},
          {"priority", update.plan->priority},
          {"subupdates", update.plan->subupdates.size()},
          {"subupdates_done", update.progress.subupdates_done},
          {"subupdates_stopped", update.progress.subupdates_stopped},
          {"operations", update.plan->operations.size()},
          {"operations_done", update.progress.operations_done},
          {"proved", update.proved},
          {"assumed", update.assumed},
          {"seconds", to_seconds(update.elapsed)}};
}

}  // namespace

UpdateDesk::UpdateDesk() = default;
UpdateDesk::~UpdateDesk() = default;

const Update* UpdateDesk::find(const std::string& id) const {
  const auto found = std::ranges::find(updates_, id, &Update::id);
  return found == updates_.end() ? nullptr : found->get();
}

// For a plan that was over before the running ones came, which the scheduler has never heard of.
bool UpdateDesk::is_met_already(const schedule::Reference& reference) const {
  if (runner_ && runner_->knows(reference.plan)) return false;
  for (const std::shared_ptr<Update>& update : std::views::reverse(updates_)) {
    if (update->plan->name != reference.plan || !update->report) continue;
    const auto is_it_and_done = [&](const Json& one) {
      return one["id"] == reference.subupdate && one["state"] == "done";
    };
    if (reference.subupdate.empty() ? update->is_whole()
                                    : std::ranges::any_of((*update->report)["subupdates"], is_it_and_done))
      return true;
    const std::string part =
        reference.subupdate.empty() ? "" : fmt::format(" a sub-update \"{}\"", reference.subupdate);
    throw Error(printable(fmt::format("the plan is after \"{}\", which did not finish{}", reference.plan, part)));
  }
  return false;
}

Json UpdateDesk::submit(const UpdateScene& scene, const Json& request) {
  schedule::Plan plan = schedule::parse_plan(request);
  return submit(scene, std::move(plan),
                request.contains("options") ? parse_update_options(request["options"]) : UpdateOptions());
}

Json UpdateDesk::submit(const UpdateScene& scene, schedule::Plan plan, UpdateOptions options) {
  const auto is_over = [](const std::shared_ptr<Update>& update) { return update->report.has_value(); };
  ptrdiff_t over = std::ranges::count_if(updates_, is_over);
  if (updates_.size() - over >= kMaxRunning) throw Error(fmt::format("{} updates are running already", kMaxRunning));
  if (find(options.id) != nullptr) throw Error(fmt::format("there is an update with the id {} already", options.id));
  std::string id = options.id;
  while (id.empty() || find(id) != nullptr) id = std::to_string(++last_number_);
  if (plan.name.empty()) plan.name = id;
  const auto is_met = [this](const schedule::Reference& reference) { return is_met_already(reference); };
  std::erase_if(plan.after, is_met);
  for (schedule::Subupdate& subupdate : plan.subupdates) std::erase_if(subupdate.after_others, is_met);

  const auto update = std::make_shared<Update>(
      Update{.id = id, .plan = std::make_shared<const schedule::Plan>(std::move(plan)), .options = std::move(options)});
  if (!runner_) runner_ = std::make_unique<UpdateRunner>();
  runner_->accept(scene, update);
  for (; over > kRemembered; --over) updates_.erase(std::ranges::find_if(updates_, is_over));
  updates_.push_back(update);
  return summary_of(*update);
}

void UpdateDesk::advance(const UpdateScene& scene) {
  if (!runner_) return;
  runner_->advance(scene);
  if (runner_->is_idle()) runner_.reset();
}

Json UpdateDesk::cancel(const UpdateScene& scene, const std::string& id) {
  const Update* update = find(id);
  if (update == nullptr) return nullptr;
  if (runner_) runner_->cancel(*update);
  scene.network.wake_at(scene.network.now);
  return summary_of(*update);
}

void UpdateDesk::abandon(const UpdateScene& scene) {
  if (runner_) runner_->abandon(scene);
  runner_.reset();
}

size_t UpdateDesk::operations_done() const {
  size_t count = 0;
  for (const std::shared_ptr<Update>& update : updates_) count += update->progress.operations_done;
  return count;
}

Json UpdateDesk::list() const {
  Json all = Json::array();
  for (const std::shared_ptr<Update>& update : updates_) all.push_back(summary_of(*update));
  return all;
}

Json UpdateDesk::status(const std::string& id, size_t since) const {
  const Update* update = find(id);
  if (update == nullptr) return nullptr;
  const std::vector<schedule::Record>& records = update->records;
  const size_t first = std::min(since, records.size());
  const size_t next = std::min(first + kRecordsAtOnce, records.size());
  Json some = Json::array();
  for (size_t i = first; i < next; ++i) some.push_back(schedule::to_json(records[i]));
  Json status = summary_of(*update);
  status["records"] = std::move(some);
  status["next"] = next;
  if (update->report && next == records.size()) status["report"] = *update->report;
  return status;
}

}  // namespace flowproof
