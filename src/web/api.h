// The page, the JSON API, the health checks and the metrics. docs/api.md describes each route.
#pragma once

#include "io/task_queue.h"
#include "web/history.h"
#include "web/http.h"
#include "web/rule_list.h"

namespace flowproof {
class UpdateDesk;
}  // namespace flowproof

namespace flowproof::web {

class Api {
 public:
  struct Sources {
    TaskQueue& tasks;
    History& history;
    UpdateDesk& updates;                     // used only in tasks
    std::function<void(Json&)> add_process;  // adds to a status what only the process knows
    std::function<std::optional<std::string>(InstanceId, const std::string& target)> ask_instance;
  };

  explicit Api(Sources sources) : sources_(std::move(sources)) {}

  // Any thread may call these. Neither throws.
  Response handle(const Request& request);
  // For another instance: only reads, and only of our own switches.
  std::string answer_instance(const std::string& target);

 private:
  Response route(const Request& request);
  Response route_updates(const Request& request, const Query& query);
  Json read(const Query& query, bool whole_cluster);
  Json own_status();
  Json status(bool whole_cluster);
  Json faults(bool whole_cluster);
  Json rules(const std::string& name, const Query& query, bool whole_cluster);
  Json trace(const Query& query, bool whole_cluster);
  void follow_elsewhere(Json path, Json& result, size_t& questions_left);
  // Throws NotFound or Unavailable.
  Json ask(InstanceId instance, const std::string& target) const;
  // Of those that answer; the others are listed in `result`.
  std::vector<Json> ask_all(const std::string& target, Json& result);

  Sources sources_;
  std::mutex mutex_;
  std::pair<DatapathId, std::shared_ptr<const RuleList>> last_list_;
};

}  // namespace flowproof::web
