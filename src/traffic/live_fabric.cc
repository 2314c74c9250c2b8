#include "traffic/live_fabric.h"

#include "inspect/certainty.h"

namespace flowproof {
namespace {

using History = PendingChanges::History;

// Runs a packet under every mix of old and new versions of the entries that it meets.
class Mixtures {
 public:
  Mixtures(const Switch& at, const Fabric::Node& node, const Header& packet, Time since)
      : at_(at), node_(node), packet_(packet), since_(since) {}

  Passage all() {
    try_with({}, {}, {});
    return std::move(passage_);
  }

 private:
  static constexpr size_t kMaxRuns = 64;
  using Rules = std::vector<const Rule*>;

  void doubt(std::string why) { passage_.endings.push_back({.end = End::kUnknown, .unknown = std::move(why)}); }

  void add(const Run& run) {
    if (run.doubt && run.doubt->kind == Doubt::Kind::kMalformed && eth::is_mpls(packet_.get(field::kEthType)))
      return doubt("what is under an MPLS label");
    const Passage one = passage_of(node_, run, packet_);
    if (runs_++ == 0) passage_.steps = one.steps;
    for (const Passage::Exit& exit : one.exits) {
      const auto is_same = [&](const Passage::Exit& other) {
        return other.port == exit.port && other.header == exit.header;
      };
      if (runs_ == 1 || std::ranges::none_of(passage_.exits, is_same)) passage_.exits.push_back(exit);
    }
    passage_.endings.insert(passage_.endings.end(), one.endings.begin(), one.endings.end());
    if (run.metered) passage_.endings.push_back({.end = End::kDropped, .cause = DropCause::kRule});
    if (runs_ > 1 || run.metered) {
      for (Passage::Exit& exit : passage_.exits) exit.by_chance = true;
    }
    if (std::string why = uncertainty_in(at_.pipeline, run); !why.empty()) doubt(std::move(why));
  }

  void try_with(const Rules& without, const Rules& with, std::vector<const History*> decided) {
    if (runs_ >= kMaxRuns) return doubt("this many changes at once");
    Run run;
    std::vector<Header> looked_up;
    interpret(at_.pipeline, packet_, {.without = without, .with = with}, run, &looked_up);
    add(run);
    for (const History* history : at_.pending.touching(run, looked_up)) {
      if (std::ranges::count(decided, history) != 0) continue;
      decided.push_back(history);
      for (const Change* change : *history) {
        if (change->quiet_at <= since_) continue;
        if (change->is_group()) return doubt("a group that is changing");
        Rules hidden = without;
        Rules older = with;
        if (const Rule* current = at_.pipeline.find(change->rule.entry())) hidden.push_back(current);
        if (change->rule.before) older.push_back(change->rule.before.get());
        try_with(hidden, older, decided);
      }
    }
  }

  const Switch& at_;
  const Fabric::Node& node_;
  const Header& packet_;
  Time since_;
  Passage passage_;
  size_t runs_ = 0;
};

}  // namespace

Fabric fabric_of(const Network& network) {
  Topology topology;
  std::vector<const Pipeline*> pipelines;
  std::map<DatapathId, size_t> nodes;
  for (const auto& [id, one] : network.switches) {
    nodes[id] = pipelines.size();
    topology.switches.push_back(one.name);
    pipelines.push_back(&one.pipeline);
  }
  for (const auto& [id, one] : network.switches) {
    for (const auto& [port, peer] : one.links)
      topology.links.push_back({{nodes.at(id), port}, {nodes.at(peer.at->id), peer.port}});
  }
  Fabric fabric = make_fabric(topology, pipelines);
  for (const auto& [id, node] : nodes) fabric.nodes[node].id = id;
  return fabric;
}

std::optional<size_t> node_of(const Fabric& fabric, DatapathId id) {
  const auto found = std::ranges::lower_bound(fabric.nodes, id, {}, &Fabric::Node::id);
  if (found == fabric.nodes.end() || found->id != id) return std::nullopt;
  return found - fabric.nodes.begin();
}

Passage allowed_passage(const Switch& at, const Fabric::Node& node, const Header& packet, Time since) {
  std::string unknown;
  if (!at.is_ours() || at.is_blind()) {
    unknown = "a switch whose rules we do not know";
  } else if (at.quiet_at > since) {
    unknown = "a switch that has just joined, or whose ports have changed";
  } else if (std::ranges::any_of(at.own_rules, [&](const OwnRule& own) { return own.rule.match.matches(packet); })) {
    unknown = "a packet that carries a probe tag";
  } else if (packet.get(field::kIsFragment) != 0) {
    unknown = "a fragment, which switches can be set to treat in several ways";
  } else if (const auto input = at.ports.find(static_cast<Port>(packet.get(field::kInPort)));
             input != at.ports.end() && !input->second.receives) {
    unknown = "a port that is down, or set to ignore packets";
  }
  if (!unknown.empty()) return {.endings = {{.end = End::kUnknown, .unknown = unknown}}};
  return Mixtures(at, node, packet, since).all();
}

}  // namespace flowproof
