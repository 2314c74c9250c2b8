#include "paths/path_table.h"

#include "paths/set_machine.h"

namespace flowproof {

using flocking::Crossing;
using flocking::SetMachine;

// Packets that have left their parent's switch in one way. They either come to another switch, or their path ends.
struct PathTable::Branch {
  Branch* parent = nullptr;
  Port out_port = port::kNone;
  bool by_chance = false;
  std::optional<Ending> ending;
  size_t node = 0;
  size_t depth = 0;
  Incoming incoming;
  HeaderSet packets;
  HeaderSet unless_from_here;  // as in Crossing::Exit; only for a path of one hop
  std::vector<std::unique_ptr<Branch>> children;
  bool copies = false;  // some packet has been in several of the children

  HeaderSet from_here() const {
    return HeaderSet(Match{term(field::kInPort, out_port)}).among_ports(incoming.entry_ports);
  }
  bool is_empty() const { return packets.empty() && unless_from_here.empty(); }
  bool holds(const Header& packet) const {
    return packets.contains(packet) || (unless_from_here.contains(packet) && !from_here().contains(packet));
  }
  HeaderSet all_packets() const {
    return unless_from_here.empty() ? packets : packets | (unless_from_here - from_here());
  }
};

bool Path::is_black_hole() const {
  if (ending.cause == DropCause::kDeadPort) return true;
  return hops.size() > 1 && (ending.cause == DropCause::kMiss || ending.cause == DropCause::kTurnedBack);
}

std::vector<Hop> Path::cycle(const Fabric& fabric) const {
  const Topology::End again = *fabric.far_end(hops.back().node, hops.back().out_port);
  const auto last_time = std::find_if(
      hops.rbegin(), hops.rend(), [&](const Hop& hop) { return hop.node == again.node && hop.in_port == again.port; });
  std::vector<Hop> round(last_time == hops.rend() ? hops.begin() : std::prev(last_time.base()), hops.end());
  std::ranges::rotate(round, std::ranges::min_element(round));
  return round;
}

PathTable::PathTable(Fabric fabric, const Options& options)
    : fabric_(std::move(fabric)),
      branches_left_(options.max_branches),
      abridges_at_(options.may_abridge ? options.max_branches / 2 : 0),
      max_steps_per_rule_(options.max_steps_per_rule),
      detail_(options.detail),
      machine_(std::make_unique<SetMachine>()),
      roots_(fabric_.nodes.size()),
      arrivals_(fabric_.nodes.size()) {
  for (const Fabric::Node& node : fabric_.nodes) models_.emplace_back(*node.pipeline);
  const HeaderSet wanted = HeaderSet::real_packets() & HeaderSet(options.within);
  for (size_t node = 0; node < fabric_.nodes.size(); ++node) {
    std::vector<Match> ports;
    for (const Port port : fabric_.nodes[node].edge_ports) ports.push_back({term(field::kInPort, port)});
    if (ports.empty()) continue;
    roots_[node] = std::make_unique<Branch>(
        Branch{.node = node, .incoming = {.rewrite = {options.tunnel}, .entry_ports = HeaderSet::any_of(ports)}});
    arrivals_[node].insert(roots_[node].get());
    visits_.clear();
    add(*roots_[node], wanted.among_ports(roots_[node]->incoming.entry_ports));
  }
  machine_.reset();
}

PathTable::~PathTable() = default;

HeaderSet PathTable::not_yet_followed(const Branch& branch, const HeaderSet& packets) {
  std::vector<Visit>& visits = visits_[branch.node];
  const auto alike = std::ranges::find_if(visits, [&](const Visit& visit) {
    return visit.incoming.in_port == branch.incoming.in_port && visit.incoming.rewrite == branch.incoming.rewrite;
  });
  Visit& visit = alike != visits.end() ? *alike : visits.emplace_back(Visit{branch.incoming, {}});
  is_abridged_ |= !(packets & visit.packets).empty();
  return packets - std::exchange(visit.packets, visit.packets | packets);
}

void PathTable::add(Branch& branch, const HeaderSet& packets) {
  constexpr size_t kStorm = 50'000;
  branch.packets |= packets;
  if (branch.ending) return;
  if (abridges_at_ == 0 || (branches_left_ > abridges_at_ && loops_ < kStorm)) return follow(branch, packets);
  if (const HeaderSet fresh = not_yet_followed(branch, packets); !fresh.empty()) follow(branch, fresh);
}

void PathTable::follow(Branch& branch, const HeaderSet& packets) {
  constexpr size_t kSmallSwitch = 5000;  // rules and ports; a smaller one may do as much work
  const Fabric::Node& node = fabric_.nodes[branch.node];
  const size_t size = std::max(kSmallSwitch, node.pipeline->size() + node.pipeline->ports.size());
  Crossing crossing = machine_->run(node, models_[branch.node], packets, branch.incoming,
                                    {size * max_steps_per_rule_, abridges_at_ != 0, detail_});
  branch.copies |= crossing.copies;
  is_abridged_ |= crossing.is_abridged;
  const size_t known = branch.children.size();
  for (auto& [ending, part] : crossing.endings) {
    const Rewrite& so_far = branch.parent != nullptr ? branch.incoming.rewrite : Rewrite();
    add(child(branch, known, port::kNone, so_far, false, std::move(ending)), part);
  }
  for (Crossing::Exit& exit : crossing.exits) {
    Branch& next = child(branch, known, exit.port, std::move(exit.rewrite), exit.by_chance, std::nullopt);
    next.unless_from_here |= exit.unless_from_here;
    add(next, exit.packets);
  }
}

// It is new unless it is among the first `known`.
PathTable::Branch& PathTable::child(Branch& parent, size_t known, Port out_port, Rewrite rewrite, bool by_chance,
                                    std::optional<Ending> ending) {
  for (const std::unique_ptr<Branch>& one : std::span(parent.children).first(known)) {
    if (one->out_port == out_port && one->by_chance == by_chance && one->incoming.rewrite == rewrite &&
        (!ending || one->ending == ending)) {
      return *one;
    }
  }
  if (branches_left_-- == 0) throw TooComplex("the network has too many paths");
  Branch& fresh = *parent.children.emplace_back(std::make_unique<Branch>(
      Branch{.parent = &parent,
             .out_port = out_port,
             .by_chance = by_chance,
             .ending = std::move(ending),
             .depth = parent.depth + 1,
             .incoming = {.rewrite = std::move(rewrite), .entry_ports = parent.incoming.entry_ports}}));
  const Topology::End* far = fabric_.far_end(parent.node, out_port);
  if (far == nullptr) {
    if (!fresh.ending) fresh.ending = Ending();
    return fresh;
  }
  fresh.node = far->node;
  fresh.incoming.in_port = far->port;
  bool loops = fresh.depth >= kMaxHops;
  for (const Branch* earlier = &parent; earlier != nullptr && !loops; earlier = earlier->parent) {
    loops = earlier->node == far->node && earlier->incoming.in_port == far->port &&
            earlier->incoming.rewrite.same_but_for_ttl(fresh.incoming.rewrite);
  }
  if (loops) {
    fresh.ending = Ending{.end = End::kLoop};
    ++loops_;
  } else {
    arrivals_[far->node].insert(&fresh);
  }
  return fresh;
}

void PathTable::withdraw(Branch& branch, const HeaderSet& packets) {
  const auto take_from = [&](Branch& next) {
    HeaderSet part = next.packets & packets;
    next.packets -= part;
    if (!part.empty() && !next.ending) withdraw(next, part);
    const HeaderSet more = next.unless_from_here & packets;
    next.unless_from_here -= more;
    return more.empty() ? part : part | (more - next.from_here());
  };
  if (branch.copies) {
    for (const std::unique_ptr<Branch>& next : branch.children) take_from(*next);
    return;
  }
  // Each packet is in one child. A sample finds it, where asking them all would take longer.
  for (HeaderSet left = packets; !left.empty();) {
    Header sample;
    left.adjust(sample);
    const auto holder = std::ranges::find_if(branch.children, [&](const auto& next) { return next->holds(sample); });
    if (holder == branch.children.end()) throw std::logic_error("a packet has no way out of a switch");
    left -= take_from(**holder);
  }
}

void PathTable::prune(Branch& branch) {
  std::erase_if(branch.children, [&](const std::unique_ptr<Branch>& next) {
    prune(*next);
    if (!next->is_empty()) return false;
    if (!next->ending) arrivals_[next->node].erase(next.get());
    ++branches_left_;
    return true;
  });
}

void PathTable::note(size_t node, const Delta& delta) {
  if (!delta.groups.empty()) note_settings(node);
  for (const Delta::RuleChange& change : delta.rules) {
    if (!change.changes_forwarding()) continue;
    pending_[node].rules.push_back(change.after ? change.after : change.before);
  }
}

void PathTable::refresh() {
  // Every switch's model must be up to date before any packet is followed.
  std::vector<std::pair<Branch*, HeaderSet>> doubtful;
  for (const auto& [node, pending] : std::exchange(pending_, {})) {
    SwitchModel::Affected affected;
    for (const SharedRule& rule : pending.rules) models_[node].follow(*rule, affected);
    if (pending.everything) {
      models_[node].follow_groups();
      affected.headers = HeaderSet::all();
    }
    if (affected.headers.empty()) continue;
    const bool reads_port = !affected.bits.is_zero(field::kInPort);
    for (Branch* arrival : arrivals_[node]) {
      const Incoming& incoming = arrival->incoming;
      TracedHeader header({}, incoming.rewrite);
      if (incoming.in_port) header.write(term(field::kInPort, *incoming.in_port));
      const HeaderSet moved = header.where(affected.headers, affected.bits);
      HeaderSet part = arrival->packets & (reads_port ? moved.among_ports(incoming.entry_ports) : moved);
      if (!part.empty()) doubtful.emplace_back(arrival, std::move(part));
    }
  }
  // From the bottom up, so that what is done for one branch cannot take packets from another that is still to come.
  std::ranges::sort(doubtful, std::greater(), [](const auto& one) { return one.first->depth; });
  machine_ = std::make_unique<SetMachine>();
  for (const auto& [arrival, part] : doubtful) {
    withdraw(*arrival, part);
    follow(*arrival, part);
  }
  machine_.reset();
  // Branches that have emptied are often wanted again, so they are cleared away only now and then.
  constexpr size_t kRefreshesPerPruning = 1024;
  if (++refreshes_ % kRefreshesPerPruning != 0) return;
  for (const std::unique_ptr<Branch>& root : roots_) {
    if (root) prune(*root);
  }
}

void PathTable::list(const Branch& branch, Path& path, const std::function<void(const Branch& last)>& visit) const {
  const bool by_chance = path.by_chance;
  for (const std::unique_ptr<Branch>& next : branch.children) {
    if (next->is_empty()) continue;
    path.hops.push_back({branch.node, branch.incoming.in_port.value_or(0), next->out_port});
    path.by_chance = by_chance || next->by_chance;
    if (next->ending) {
      path.ending = *next->ending;
      path.rewrite = next->incoming.rewrite;
      visit(*next);
    } else {
      list(*next, path, visit);
    }
    path.hops.pop_back();
  }
}

void PathTable::for_each_path_from(size_t node, const std::function<void(const Path&)>& visit) const {
  if (!roots_[node]) return;
  Path path;
  list(*roots_[node], path, [&](const Branch& last) {
    path.headers = last.all_packets();
    if (!path.headers.empty()) visit(path);
  });
}

void PathTable::for_each_path(const std::function<void(const Path&)>& visit) const {
  for (size_t node = 0; node < roots_.size(); ++node) for_each_path_from(node, visit);
}

void PathTable::for_each_path_by_ports(const std::function<void(const Path&, const std::vector<Port>&)>& visit) const {
  for (const std::unique_ptr<Branch>& root : roots_) {
    if (!root) continue;
    Path path;
    list(*root, path, [&](const Branch& last) {
      const bool can_skip_port = !last.unless_from_here.empty() && (last.packets.ports() & last.from_here()).empty();
      path.headers = can_skip_port ? last.packets | last.unless_from_here : last.all_packets();
      std::vector<Port> ports = entry_ports(path);
      if (can_skip_port) std::erase(ports, last.out_port);
      if (!ports.empty()) visit(path, ports);
    });
  }
}

std::vector<Port> PathTable::entry_ports(const Path& path) const {
  const std::vector<Port>& edge = fabric_.nodes[path.hops[0].node].edge_ports;
  const HeaderSet ports = path.headers.ports();
  if (ports.is_all()) return edge;
  return (ports & roots_[path.hops[0].node]->incoming.entry_ports).list_ports();
}

Header PathTable::example(const Path& path) const {
  return (path.headers & roots_[path.hops[0].node]->incoming.entry_ports).example();
}

}  // namespace flowproof
