#include "paths/trace.h"

namespace flowproof {
namespace {

class Tracer {
 public:
  Trace result;

  Tracer(const Fabric& fabric, const Interpret& run) : fabric_(fabric), run_(run) {}

  void enter(size_t node, const Header& packet, bool by_chance) {
    Header timeless = packet;
    timeless.set(field::kIpTtl, 0);
    timeless.set(field::kMplsTtl, 0);
    if (hops_.size() >= kMaxHops || std::ranges::count(seen_, std::pair(node, timeless)) != 0)
      return finish({.end = End::kLoop}, packet, by_chance);
    const Fabric::Node& at = fabric_.nodes[node];
    const Passage passage = passage_of(at, run_(*at.pipeline, packet), packet);
    seen_.emplace_back(node, timeless);
    hops_.push_back({{node, static_cast<Port>(packet.get(field::kInPort))}, passage.steps});
    for (const Ending& ending : passage.endings) finish(ending, packet, by_chance || !passage.exits.empty());
    for (const Passage::Exit& exit : passage.exits) {
      if (!result.complete) break;
      hops_.back().out_port = exit.port;
      if (const Topology::End* far = fabric_.far_end(node, exit.port)) {
        enter(far->node, across_link(exit.header, far->port), by_chance || exit.by_chance);
      } else {
        finish({}, exit.header, by_chance || exit.by_chance);
      }
    }
    hops_.pop_back();
    seen_.pop_back();
  }

 private:
  void finish(const Ending& ending, const Header& packet, bool by_chance) {
    result.complete &= result.ways.size() < Trace::kMaxWays;
    if (result.complete) result.ways.push_back({hops_, ending, packet, by_chance});
  }

  const Fabric& fabric_;
  const Interpret& run_;
  std::vector<Trace::Visit> hops_;
  std::vector<std::pair<size_t, Header>> seen_;
};

}  // namespace

Passage passage_of(const Fabric::Node& node, const Run& run, const Header& packet) {
  Passage passage{.steps = {run.steps.begin(), run.steps.end()}};
  for_each_way(
      node, run, packet,
      [&](Port port, const Header& header, bool by_chance) { passage.exits.push_back({port, header, by_chance}); },
      [&](const Ending& ending) { passage.endings.push_back(ending); });
  return passage;
}

Header across_link(const Header& sent, Port in_port) {
  Header received = sent;
  received.set(field::kInPort, in_port);
  return received;
}

Trace trace(const Fabric& fabric, size_t node, const Header& packet) {
  return trace(fabric, node, packet, [](const Pipeline& at, const Header& input) { return interpret(at, input); });
}

Trace trace(const Fabric& fabric, size_t node, const Header& packet, const Interpret& run) {
  Tracer tracer(fabric, run);
  tracer.enter(node, packet, false);
  return std::move(tracer.result);
}

}  // namespace flowproof
