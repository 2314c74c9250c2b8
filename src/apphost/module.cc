// The module _flowproof: the model and its search, for the Python package. _flowproof.pyi describes it.
#include <pybind11/embed.h>

#include "apphost/to_python.h"
#include "base/error.h"
#include "base/text.h"
#include "modelcheck/frames.h"
#include "modelcheck/replay.h"
#include "openflow/wire.h"

namespace flowproof::checker {
namespace {

namespace py = pybind11;
using namespace py::literals;
using namespace check;

constexpr std::array kMoveNames{"take", "send",     "timer",     "idle", "linger",    "expire",
                                "calm", "relocate", "fail-link", "lose", "duplicate", "reorder"};
constexpr std::array kStrategyNames{"pkt-seq", "no-delay", "unusual", "flow-ir", "random"};

template <class Names>
size_t index_in(const Names& names, py::handle name) {
  const auto text = name.cast<std::string>();
  const auto found = std::ranges::find(names, text);
  if (found == names.end()) throw Error(fmt::format("unknown name \"{}\"", printable(text)));
  return found - names.begin();
}

template <class Value>
Value get(py::handle object, const char* attribute) {
  return object.attr(attribute).cast<Value>();
}

template <class Convert>
auto each(const py::object& items, const Convert& convert) {
  std::vector<decltype(convert(py::handle()))> result;
  for (const py::handle item : items) result.push_back(convert(item));
  return result;
}

Bytes bytes_from(py::handle object) {
  const auto text = object.cast<std::string>();
  return {text.begin(), text.end()};
}

Bytes frame_from(py::handle object) {
  Bytes frame = bytes_from(object);
  if (frame.size() < kEthernetHeaderSize) throw Error("a frame is shorter than an Ethernet header");
  return frame;
}

Bytes message_from(py::handle object) {
  Bytes message = bytes_from(object);
  if (message.size() < openflow::kHeaderSize || openflow::length_of(message) != message.size()) {
    throw Error("the application sent something that is not one whole OpenFlow message");
  }
  return message;
}

Place place_from(py::handle place) { return {get<size_t>(place, "node"), get<Port>(place, "port")}; }

Outgoing outgoing_from(py::handle one) {
  return {frame_from(one.attr("frame")), get<bool>(one, "owed"), get<uint8_t>(one, "needs")};
}

Finding finding_from(py::handle one) {
  constexpr std::array kKinds{"violation", "note", "cut"};
  return {static_cast<Finding::Kind>(index_in(kKinds, one.attr("kind"))), get<std::string>(one, "property"),
          get<std::string>(one, "cause"), get<std::string>(one, "message")};
}

Host host_from(py::handle host) {
  return {.name = get<std::string>(host, "name"),
          .mac = get<uint64_t>(host, "mac"),
          .ip = get<uint32_t>(host, "ip"),
          .places = each(host.attr("places"), place_from),
          .script = each(host.attr("script"), outgoing_from),
          .discovered = get<uint8_t>(host, "discovered"),
          .burst = get<uint8_t>(host, "burst"),
          .answers = get<bool>(host, "answers"),
          .resolves = get<bool>(host, "resolves")};
}

Scenario scenario_from(py::handle given) {
  const auto count = [&](const char* name) { return get<uint8_t>(given, name); };
  Scenario scenario{
      .hosts = each(given.attr("hosts"), host_from),
      .version = count("version"),
      .buffers = get<bool>(given, "buffers"),
      .mishaps = {count("losses"), count("duplicates"), count("reorders"), count("link_failures"), count("expiries")},
      .expires_in_flight = get<bool>(given, "expires_in_flight")};
  scenario.topology.switches = each(given.attr("switches"), [](py::handle name) { return name.cast<std::string>(); });
  scenario.topology.links = each(given.attr("links"), [](py::handle link) {
    return Topology::Link{place_from(link.attr("a")), place_from(link.attr("b"))};
  });
  for (const py::handle name : given.attr("properties")) scenario.properties.set(index_in(kPropertyNames, name));
  return scenario;
}

// The model of one scenario, with the Python objects that stand for the application and for users' properties.
class Checker : Controller, Watcher {
 public:
  Checker(const py::object& scenario, py::object application, py::object properties)
      : application_(std::move(application)),
        properties_(std::move(properties)),
        model_(scenario_from(scenario), *this, properties_.is_none() ? nullptr : static_cast<Watcher*>(this)) {}

  py::dict run_search(const py::object& given, const py::object& goes_on) {
    const SearchResult result =
        search(model_, {.strategy = static_cast<Strategy>(index_in(kStrategyNames, given["strategy"])),
                        .reduces = given["reduces"].cast<bool>(),
                        .finds_all = given["finds_all"].cast<bool>(),
                        .threads = given["threads"].cast<unsigned>(),
                        .max_states = given["max_states"].cast<size_t>(),
                        .walks = given["walks"].cast<size_t>(),
                        .seed = given["seed"].cast<uint64_t>(),
                        .goes_on = asking(goes_on)});
    violations_ = result.violations;
    py::list remarks;
    for (const Finding& finding : result.remarks) remarks.append(to_python(finding));
    return py::dict("states"_a = result.states, "transitions"_a = result.transitions, "depth"_a = result.depth,
                    "exhausted"_a = result.exhausted, "narrowed"_a = result.narrowed,
                    "complete"_a = result.is_complete(), "violations"_a = violations_.size(), "remarks"_a = remarks);
  }

  py::dict counterexample(size_t number, const py::object& goes_on) {
    const Counterexample found = minimised(model_, violations_.at(number), asking(goes_on));
    py::dict result = told(replay(model_, found.moves, &found.finding));
    result["shortest"] = found.is_shortest;
    return result;
  }

  py::dict run_replay(const py::object& steps, const py::object& only) {
    const Moves moves = each(steps, [&](py::handle step) { return move_from(step); });
    const Finding wanted = only.is_none() ? Finding() : finding_from(only);
    return told(replay(model_, moves, only.is_none() ? nullptr : &wanted));
  }

 private:
  static std::function<bool(const Progress&)> asking(const py::object& goes_on) {
    return [&](const Progress& now) { return goes_on(now.states, now.transitions, now.depth).cast<bool>(); };
  }

  Move move_from(py::handle step) {
    Move move{static_cast<Move::Kind>(index_in(kMoveNames, step["kind"])), step["place"].cast<uint32_t>(),
              step["subject"].cast<Id>(), step["choice"].cast<uint32_t>()};
    if (move.kind != Move::Kind::kSend) return move;
    if (move.place >= model_.scenario().hosts.size()) throw Error("the trace names a host that this network lacks");
    move.subject = model_.catalog().outgoing.add(outgoing_from(step["outgoing"]));
    return move;
  }

  py::dict told(const Replay& played) {
    const Catalog& catalog = model_.catalog();
    py::list steps;
    for (const auto& [move, state, observations, findings] : played.steps) {
      py::list seen;
      for (const Id id : observations) seen += to_python(model_.scenario(), catalog, catalog.observations[id]);
      const bool sends = move.kind == Move::Kind::kSend;
      py::dict step("kind"_a = kMoveNames.at(static_cast<size_t>(move.kind)), "place"_a = move.place,
                    "subject"_a = sends ? 0 : move.subject, "choice"_a = move.choice, "observations"_a = seen,
                    "switches"_a = switches_to_python(each_switch(state)));
      if (sends) {
        const Outgoing& outgoing = catalog.outgoing[move.subject];
        step["outgoing"] = py::make_tuple(to_python(outgoing.frame), outgoing.owed, outgoing.needs);
      }
      steps.append(step);
    }
    py::dict result("steps"_a = steps, "joining"_a = played.joining, "skipped"_a = played.skipped,
                    "violation"_a = py::none(), "shortest"_a = false);
    if (played.violation) result["violation"] = to_python(*played.violation);
    return result;
  }

  std::vector<Id> each_switch(const State& state) const {
    std::vector<Id> ids;
    for (const Layout::Switch& slots : model_.layout().switches) ids.push_back(state[slots.state]);
    return ids;
  }

  py::list switches_to_python(const std::vector<Id>& ids) const {
    py::list result;
    for (const Id id : ids)
      result.append(to_python(model_.scenario(), model_.catalog(), model_.catalog().switches[id]));
    return result;
  }

  std::vector<Reaction> react(Id state, const Event& event) override {
    const auto addressed = [](py::handle one) {
      return std::pair(get<uint32_t>(one, "node"), message_from(one.attr("data")));
    };
    return each(application_.attr("react")(state, to_python(event)), [&](py::handle one) {
      return Reaction{.state = get<Id>(one, "state"),
                      .timers = {get<bool>(one, "due"), get<bool>(one, "idles"), get<bool>(one, "sleeping")},
                      .messages = each(one.attr("messages"), addressed),
                      .inputs = get<std::string>(one, "inputs"),
                      .findings = each(one.attr("findings"), finding_from)};
    });
  }

  std::vector<Outgoing> discover(Id state, size_t host, Place place) override {
    return each(application_.attr("discover")(state, host, place.node, place.port), outgoing_from);
  }

  bool same_flow(const Bytes& frame, const Bytes& other) override {
    return application_.attr("same_flow")(to_python(frame), to_python(other)).cast<bool>();
  }

  Interests interests() const override {
    Interests result{.steps = get<bool>(properties_, "watches_steps"),
                     .quiet = get<bool>(properties_, "watches_quiet")};
    for (const py::handle kind : properties_.attr("kinds")) result.kinds |= 1U << index_in(kObservationNames, kind);
    return result;
  }

  static Verdict verdict_from(const py::tuple& pair) { return {pair[0].cast<Id>(), each(pair[1], finding_from)}; }

  Verdict observe(Id state, const Catalog& catalog, const std::vector<Observation>& observations) override {
    return verdict_from(properties_.attr("observe")(state, to_python(model_.scenario(), catalog, observations)));
  }

  Verdict inspect(Id state, const Catalog& /*catalog*/, const View& view, bool quiet) override {
    return verdict_from(properties_.attr("inspect")(state, view.application, switches_to_python(view.switches), quiet));
  }

  py::object application_;
  py::object properties_;
  Model model_;
  std::vector<Counterexample> violations_;
};

py::tuple topology_from_text(const std::string& name, const std::string& text) {
  const Topology topology = parse_topology({name, text});
  py::list switches;
  for (const std::string& one : topology.switches) switches.append(one);
  py::list links;
  for (const auto& [a, b] : topology.links) links.append(py::make_tuple(a.node, a.port, b.node, b.port));
  return py::make_tuple(switches, links);
}

}  // namespace
}  // namespace flowproof::checker

PYBIND11_EMBEDDED_MODULE(_flowproof, module) {
  using namespace flowproof;
  using namespace flowproof::checker;
  py::register_exception<Error>(module, "Error");
  py::list properties;
  for (const std::string_view name : kPropertyNames) properties.append(py::str(name));
  module.attr("PROPERTIES") = properties;
  module.attr("MAX_HOSTS") = kMaxHosts;
  module.attr("MAX_SWITCHES") = kMaxSwitches;
  module.def("read_input",
             [](const std::string& path, size_t limit) { return py::bytes(read_input(path, limit).text); });
  module.def("parse_topology", topology_from_text);
  module.def("printable", [](const std::string& text) { return printable(text); });
  module.def("describe", [](const py::bytes& message) { return openflow::describe(message_from(message)); });
  py::class_<Checker>(module, "Checker")
      .def(py::init<py::object, py::object, py::object>())
      .def("search", &Checker::run_search)
      .def("counterexample", &Checker::counterexample)
      .def("replay", &Checker::run_replay);
}
