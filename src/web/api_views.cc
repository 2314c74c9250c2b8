// What the API says of the network. In a cluster, each switch's owner is asked.
#include "base/datapath_id.h"
#include "inspect/saved_network.h"
#include "io/loop.h"
#include "traffic/live_fabric.h"
#include "traffic/path_json.h"
#include "web/api.h"

namespace flowproof::web {
namespace {

Switch& switch_called(Monitor& monitor, const std::string& name) {
  Switch* found = monitor.network().find(name);
  if (found == nullptr) throw NotFound(fmt::format("there is no switch \"{}\"", printable(name)));
  return *found;
}

// The switches of other instances have no rules here, so a trace stops at the first. This marks where.
void mark_borders(Monitor& monitor, const Fabric& fabric, const Trace& trace, Json& paths) {
  for (size_t i = 0; i < trace.ways.size(); ++i) {
    const Trace::Visit& last = trace.ways[i].hops.back();
    const Switch& at = monitor.network().switches.at(fabric.nodes[last.node].id);
    if (!at.owner) continue;
    Json& path = paths[i];
    path["hops"].erase(path["hops"].size() - 1);
    path.erase("cause");
    path.update(to_json(Ending{.end = End::kUnknown, .unknown = "a switch whose instance does not answer"}));
    path["continues"] = {{"instance", *at.owner},
                         {"target", fmt::format("trace?switch={}&flow={}", at.dp_id(),
                                                percent_encoded(openflow::header_text(trace.ways[i].packet)))}};
  }
}

}  // namespace

Json Api::ask(InstanceId instance, const std::string& target) const {
  const std::optional<std::string> text = sources_.ask_instance(instance, target);
  if (!text) throw Unavailable(fmt::format("instance {} does not answer", instance_text(instance)));
  Json answer = parse_json(*text);
  if (answer.contains("error")) throw Unavailable(answer["error"].get<std::string>());
  return answer;
}

std::vector<Json> Api::ask_all(const std::string& target, Json& result) {
  std::vector<InstanceId> others;
  sources_.tasks.run([&](Monitor& monitor) {
    if (monitor.cluster() != nullptr) others = monitor.cluster()->others();
  });
  std::vector<Json> answers;
  for (const InstanceId other : others) {
    try {
      answers.push_back(ask(other, target));
    } catch (const Unavailable&) {
      result["silent_instances"].push_back(instance_text(other));
    }
  }
  return answers;
}

Json Api::own_status() {
  Json status;
  sources_.tasks.run([&](Monitor& monitor) {
    status = monitor.status();
    status.update({{"ready", monitor.is_ready()}, {"links", monitor.links()}});
    for (const auto& [id, one] : monitor.network().switches) {
      if (one.owner && !one.connection)
        status["out_of_reach"].push_back({{"dp_id", one.dp_id()}, {"switch", one.name}});
    }
  });
  status["version"] = FLOWPROOF_VERSION;
  sources_.add_process(status);
  if (status.contains("cluster")) {
    for (Json& one : status["per_switch"]) one["instance"] = status["cluster"]["instance"];
  }
  return status;
}

Json Api::status(bool whole_cluster) {
  Json status = own_status();
  if (!whole_cluster) return status;
  for (const Json& other : ask_all("status", status)) {
    for (const char* sum : {"rules", "watched", "undecided", "open_faults", "faults_found"})
      status[sum] = status[sum].get<uint64_t>() + other.at(sum).get<uint64_t>();
    for (const Json& one : other.at("per_switch")) status["per_switch"].push_back(one);
  }
  std::vector<Json>& all = status["per_switch"].get_ref<Json::array_t&>();
  std::ranges::sort(all, {}, [](const Json& one) { return one.at("dp_id").get<std::string>(); });
  return status;
}

Json Api::faults(bool whole_cluster) {
  Json result{{"faults", Json::array()}};
  sources_.tasks.run([&](Monitor& monitor) {
    for (const auto& [id, fault] : monitor.network().faults.entries()) {
      // One that was found in this very step has no event id yet.
      if (!fault.line->empty()) result["faults"].push_back(Json::parse(*fault.line));
    }
  });
  for (const Json& other : whole_cluster ? ask_all("faults", result) : std::vector<Json>()) {
    for (const Json& fault : other.at("faults")) result["faults"].push_back(fault);
  }
  std::ranges::sort(result["faults"].get_ref<Json::array_t&>(), {},
                    [](const Json& one) { return one.value("time", 0.0); });
  return result;
}

Json Api::rules(const std::string& name, const Query& query, bool whole_cluster) {
  // Someone who types a search asks again and again, and copying the rules holds up the monitor.
  constexpr Duration kFreshFor = std::chrono::milliseconds(500);
  constexpr Duration kFreshForEachRule = std::chrono::microseconds(20);
  std::unique_lock lock(mutex_);
  std::optional<InstanceId> owner;
  std::optional<std::vector<RuleState>> states;
  Json result;
  sources_.tasks.run([&](Monitor& monitor) {
    const Switch& at = switch_called(monitor, name);
    result = {{"dp_id", at.dp_id()}, {"switch", at.name}};
    owner = at.owner;
    const auto& [id, list] = last_list_;
    if (owner ||
        (list && id == at.id && clock_now() < list->taken() + kFreshFor + (kFreshForEachRule * at.pipeline.size())))
      return;
    states = monitor.rules_of(at.id);
    last_list_ = {at.id, nullptr};
  });
  if (states) last_list_.second = std::make_shared<const RuleList>(std::move(*states), clock_now(), wall_clock_now());
  const std::shared_ptr<const RuleList> list = last_list_.second;
  lock.unlock();
  if (!owner) {
    result.update(list->page(query));
    return result;
  }
  if (!whole_cluster) throw Unavailable("the switch is moving to another instance");
  std::string target = fmt::format("switches/{}/rules?", result["dp_id"].get<std::string>());
  for (const auto& [key, value] : query.parameters)
    target += fmt::format("{}={}&", percent_encoded(key), percent_encoded(value));
  return ask(*owner, target);
}

Json Api::trace(const Query& query, bool whole_cluster) {
  const Header packet = parse_packet(query.text("flow"));
  Json own;
  sources_.tasks.run([&](Monitor& monitor) {
    static const Pipeline kEmpty;
    Fabric fabric = fabric_of(monitor.network());
    for (Fabric::Node& node : fabric.nodes) {
      if (monitor.network().switches.at(node.id).owner) node.pipeline = &kEmpty;
    }
    const size_t node = node_of(fabric, switch_called(monitor, query.text("switch")).id).value_or(0);
    const Trace traced = flowproof::trace(fabric, node, packet);
    own = to_json(fabric, traced);
    mark_borders(monitor, fabric, traced, own["paths"]);
  });
  if (!whole_cluster) return own;
  Json result{{"paths", Json::array()}, {"complete", own["complete"]}};
  size_t questions_left = 64;
  for (Json& path : own["paths"]) follow_elsewhere(std::move(path), result, questions_left);
  return result;
}

void Api::follow_elsewhere(Json path, Json& result, size_t& questions_left) {
  const Json border = path.value("continues", Json());
  path.erase("continues");
  Json onward;
  if (!border.is_null() && questions_left > 0) {
    --questions_left;
    try {
      onward = ask(border.at("instance"), border.at("target"));
    } catch (const Unavailable&) {
      questions_left = 0;
    }
  }
  if (onward.is_null()) {
    if (!border.is_null()) result["complete"] = false;
    return result["paths"].push_back(std::move(path));
  }
  for (Json& rest : onward.at("paths")) {
    const Json hops = std::exchange(rest.at("hops"), path["hops"]);
    if (!hops.empty() && std::ranges::count(path["hops"], hops[0]) != 0) {
      rest.erase("continues");
      rest.update(to_json(Ending{.end = End::kLoop}));
    } else {
      rest["hops"].insert(rest["hops"].end(), hops.begin(), hops.end());
    }
    follow_elsewhere(std::move(rest), result, questions_left);
  }
}

}  // namespace flowproof::web
