#include "apphost/to_python.h"

namespace flowproof::checker {
namespace {

namespace py = pybind11;
using namespace py::literals;
using namespace check;

template <class Enum, size_t kCount>
const char* name_of(Enum value, const std::array<const char*, kCount>& names) {
  return names.at(static_cast<size_t>(value));
}

py::object packet_to_python(const Scenario& scenario, const Catalog& catalog, Id id) {
  if (id == 0) return py::none();
  return py::make_tuple(packet_name(scenario, catalog.packets[id].serial), to_python(catalog.frame_of(id)));
}

}  // namespace

py::bytes to_python(ByteView bytes) { return {reinterpret_cast<const char*>(bytes.data()), bytes.size()}; }

py::dict to_python(const Event& event) {
  constexpr std::array kKinds{"start",        "join",        "packet-in", "reply", "error",
                              "flow-removed", "port-status", "timer",     "idle",  "linger"};
  py::list ports;
  for (const PortSetting& port : event.ports) ports.append(py::make_tuple(port.number, port.config, port.is_up()));
  py::list rules;
  for (const RuleSource& rule : event.rules) {
    rules.append(py::make_tuple(rule.text, to_python(rule.match_from), to_python(rule.actions_from)));
  }
  py::list groups;
  for (const Bytes& group : event.groups) groups.append(to_python(group));
  return py::dict("kind"_a = name_of(event.kind, kKinds), "node"_a = event.node, "port"_a = event.port,
                  "reason"_a = event.reason, "table"_a = event.table, "length"_a = event.length,
                  "buffer_id"_a = event.buffer_id, "cookie"_a = event.cookie, "metadata"_a = event.metadata,
                  "tunnel"_a = event.tunnel, "frame"_a = to_python(event.frame), "request"_a = to_python(event.request),
                  "error"_a = event.error, "ports"_a = ports, "rules"_a = rules, "groups"_a = groups);
}

py::dict to_python(const Finding& finding) {
  constexpr std::array kKinds{"violation", "note", "cut"};
  return py::dict("kind"_a = name_of(finding.kind, kKinds), "property"_a = finding.property, "cause"_a = finding.cause,
                  "message"_a = finding.message);
}

py::list to_python(const Scenario& scenario, const Catalog& catalog, const std::vector<Observation>& observations) {
  using enum Observation::Kind;
  py::list result;
  for (const Observation& seen : observations) {
    py::dict one("kind"_a = kObservationNames.at(static_cast<size_t>(seen.kind)), "node"_a = seen.node,
                 "port"_a = seen.port, "packet"_a = packet_to_python(scenario, catalog, seen.packet),
                 "detail"_a = seen.detail);
    if (seen.kind == kRaised || seen.kind == kHandling) one["event"] = to_python(catalog.events[seen.subject]);
    if (seen.kind == kApplied || seen.kind == kCommanded) one["message"] = to_python(catalog.bytes[seen.subject]);
    if (seen.kind == kRuleAdded || seen.kind == kRuleRemoved) one["rule"] = catalog.entries[seen.subject].source.text;
    result.append(one);
  }
  return result;
}

py::dict to_python(const Scenario& scenario, const Catalog& catalog, const SwitchState& state) {
  py::list rules;
  for (const Id entry : catalog.tables[state.tables].entries) rules.append(catalog.entries[entry].source.text);
  py::list buffered;
  for (const auto& [id, buffer] : state.buffers) buffered.append(packet_to_python(scenario, catalog, buffer.packet));
  return py::dict("rules"_a = rules, "buffered"_a = buffered);
}

}  // namespace flowproof::checker
