#include "route/link_watch.h"

#include <fmt/core.h>

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kHeartbeatInterval = 150ms;
constexpr Duration kFirstSearchInterval = 100ms;
// The network counts as known after two searches from each switch.
constexpr Duration kLastAwaitedInterval = 2 * kFirstSearchInterval;
constexpr Duration kLongestSearchInterval = 30s;
// A listed link may still be coming up.
constexpr Duration kTimeToComeUp = 2s;
constexpr unsigned kRoundsBeforeDeath = 5;
constexpr unsigned kMostExcusedRounds = 200;

Json place_json(const Switch& at, Port port) { return {{"switch", at.name}, {"dp_id", at.dp_id()}, {"port", port}}; }

Time end_of_congestion(const Switch& at) {
  Time last;
  for (const auto& [port, time] : at.congested_until) last = std::max(last, time);
  return last;
}

}  // namespace

struct LinkWatch::Round {
  End far;
  Time began;
  size_t out = 0;
  std::array<unsigned, 2> crossed{};  // from the near end, and from the far one
  unsigned copies = 1;
  bool switches_answered = true;
  std::optional<End> strayed_to;
};

bool LinkWatch::is_watchable(const End& near, const Link& link) const {
  const Switch& a = network_.switches.at(near.first);
  const Switch& b = network_.switches.at(link.far.first);
  if (link.lacks_port && (!a.ports.contains(near.second) || !b.ports.contains(link.far.second))) return false;
  return (!a.owner || !b.owner) && a.has_confirmed(heartbeat_match()) && b.has_confirmed(heartbeat_match());
}

void LinkWatch::note_switch(Switch& at) {
  if (network_.options.links) {
    connect_listed(at);
  } else if (at.is_ours() && !network_.options.is_local) {
    searches_[at.id] = {network_.now, kFirstSearchInterval};
    network_.set_degraded(at, "not_in_links", false);
  }
}

void LinkWatch::note_port_gone(const Switch& at, Port port) {
  const auto peer = at.links.find(port);
  if (peer == at.links.end()) return;
  // A listed link that worked until now is about to be found dead.
  Link& link = links_.at(std::min(End(at.id, port), End(peer->second.at->id, peer->second.port)));
  if (!link.is_dead) return;
  if (!network_.options.links) return disconnect({at.id, port}, Recovery::kPortGone);
  link.lacks_port = true;
  report_alive(link, Recovery::kPortGone);
}

void LinkWatch::forget(const Switch& at) {
  while (!at.links.empty()) disconnect({at.id, at.links.begin()->first});
  searches_.erase(at.id);
}

void LinkWatch::mirror(Switch& remote, const std::map<Port, LinkPeer>& links) {
  searches_.erase(remote.id);
  // Of a link between the switches of others, the lower end's owner has the last word.
  const auto decides = [&](const LinkPeer& peer) { return peer.at->owner && remote.id < peer.at->id; };
  const bool discovers = !network_.options.links;
  for (const auto& [port, peer] : std::map(remote.links)) {
    if (discovers && decides(peer) && !links.contains(port)) disconnect({remote.id, port});
  }
  for (const auto& [port, peer] : links) {
    if (discovers && (decides(peer) || (!peer.at->owner && peer.up))) connect(remote, port, *peer.at, peer.port);
    const auto link = links_.find({remote.id, port});
    if (link == links_.end() || !decides(peer) || link->second.far != End(peer.at->id, peer.port)) continue;
    link->second.has_worked |= peer.up;
    set_up(link->first, link->second, peer.up);
  }
}

void LinkWatch::relist() {
  std::set<std::pair<End, End>> listed;
  const Topology topology = network_.options.links.value_or(Topology());
  for (const auto& [a, b] : topology.links) {
    const Switch* first = network_.find(topology.switches[a.node]);
    const Switch* second = network_.find(topology.switches[b.node]);
    if (first != nullptr && second != nullptr)
      listed.insert(std::minmax(End(first->id, a.port), End(second->id, b.port)));
  }
  if (network_.options.links) searches_.clear();
  for (const auto& [near, link] : std::map(links_)) {
    if (network_.options.links && !listed.contains({near, link.far})) disconnect(near);
  }
  for (auto& [id, one] : network_.switches) note_switch(one);
}

void LinkWatch::connect_listed(Switch& at) {
  if (!network_.options.links) return;
  const Topology& listed = *network_.options.links;
  for (const auto& [a, b] : listed.links) {
    if (!at.is_called(listed.switches[a.node]) && !at.is_called(listed.switches[b.node])) continue;
    Switch* first = network_.find(listed.switches[a.node]);
    Switch* second = network_.find(listed.switches[b.node]);
    if (first != nullptr && second != nullptr) connect(*first, a.port, *second, b.port);
  }
  if (at.owner || at.bridge) return;
  const bool known = std::ranges::any_of(listed.switches, [&](const std::string& name) { return at.is_called(name); });
  network_.set_degraded(
      at, "not_in_links", !known && !listed.switches.empty(),
      "the links file does not name this switch, so all its ports are taken for host ports; see --name");
}

void LinkWatch::connect(Switch& a, Port a_port, Switch& b, Port b_port) {
  // A switch cannot catch its own probes, so a cable between two of its ports is of no use.
  if (&a == &b) return;
  if (const auto known = a.links.find(a_port);
      known != a.links.end() && known->second.at == &b && known->second.port == b_port)
    return;
  const End first{a.id, a_port};
  const End second{b.id, b_port};
  disconnect(first);
  disconnect(second);
  a.links[a_port] = {&b, b_port};
  b.links[b_port] = {&a, a_port};
  links_[std::min(first, second)] = {.far = std::max(first, second)};
  network_.topology_changed = true;
  network_.wake_at(network_.now);
}

void LinkWatch::disconnect(End end, Recovery why) {
  Switch& at = network_.switches.at(end.first);
  const auto peer = at.links.extract(end.second);
  if (!peer) return;
  const End near = std::min(end, End{peer.mapped().at->id, peer.mapped().port});
  report_alive(links_.at(near), why);
  links_.erase(near);
  peer.mapped().at->links.erase(peer.mapped().port);
  network_.topology_changed = true;
}

void LinkWatch::discover(Switch& from) {
  const bool first = searches_.at(from.id).interval <= kLastAwaitedInterval;
  const auto awaited = first ? std::make_shared<int>() : nullptr;
  if (first) first_searches_.emplace_back(awaited);
  for (const auto& [number, info] : from.ports) {
    const auto peer = from.links.find(number);
    if (number >= port::kFirstReserved || !info.state.live || (peer != from.links.end() && peer->second.up)) continue;
    sender_.ping(from, number, heartbeat_header(), [this, &from, number, awaited](const std::optional<Echo>& echo) {
      if (echo && echo->by_own_rule && echo->at->ports.contains(echo->port))
        connect(from, number, *echo->at, echo->port);
    });
  }
  if (!first) return;
  // If this is late too, the switch was stalled, and the silence on its ports means nothing.
  sender_.ping(from, port::kTable, heartbeat_header(), [this, &from, awaited](const std::optional<Echo>& echo) {
    if (!echo) note_switch(from);
  });
}

void LinkWatch::start_round(const End& near, Link& link) {
  const bool doubtful = link.lost_in_a_row > 0 && !link.is_dead;
  const auto round =
      std::make_shared<Round>(Round{.far = link.far, .began = network_.now, .copies = doubtful ? 3U : 1U});
  link.in_round = true;
  const auto done = [this, near, round] {
    if (--round->out == 0) end_round(near, *round);
  };
  const std::array ends{near, link.far};
  for (size_t side = 0; side < ends.size(); ++side) {
    Switch& from = network_.switches.at(ends[side].first);
    for (unsigned copy = 0; copy < round->copies; ++copy, ++round->out) {
      sender_.ping(from, ends[side].second, heartbeat_header(),
                   [round, side, to = ends[1 - side], done](const std::optional<Echo>& echo) {
                     if (echo && End(echo->at->id, echo->port) == to) {
                       ++round->crossed[side];
                     } else if (echo && echo->by_own_rule) {
                       round->strayed_to = {echo->at->id, echo->port};
                     }
                     done();
                   });
    }
    from.steady_pace.spend(round->copies);
    if (!doubtful) continue;
    ++round->out;
    sender_.ping(from, port::kTable, heartbeat_header(), [round, done](const std::optional<Echo>& echo) {
      round->switches_answered &= echo && echo->by_own_rule;
      done();
    });
  }
}

void LinkWatch::end_round(const End& near, const Round& round) {
  const auto found = links_.find(near);
  if (found == links_.end() || found->second.far != round.far) return;
  Link& link = found->second;
  link.in_round = false;
  Switch& a = network_.switches.at(near.first);
  Switch& b = network_.switches.at(link.far.first);
  // At most a fifth of a switch's rate goes to its links.
  const auto degree = static_cast<double>(std::max(a.links.size(), b.links.size()));
  const Duration usual = kHeartbeatInterval * (network_.is_crowded() ? 4 : 1);
  link.next_round = network_.now + std::max(usual, from_seconds(5 * degree / network_.options.rate));

  if (round.crossed[0] > 0 && round.crossed[1] > 0) {
    // A short run of losses is the link's nature; a long one was an outage.
    const size_t lost = (link.lost_in_a_row <= 2 && link.has_worked ? link.lost_in_a_row : 0) + (2 * round.copies) -
                        round.crossed[0] - round.crossed[1];
    for (Switch* end : {&a, &b}) end->loss.add(lost, size_t{2} * round.copies);
    link.failed_rounds = link.lost_in_a_row = 0;
    link.has_worked = true;
    link.lacks_port = false;
    if (link.is_dead && ++link.good_rounds < 3) return;
    report_alive(link, Recovery::kWorksAgain);
    set_up(near, link, true);
    return;
  }
  link.good_rounds = 0;
  ++link.lost_in_a_row;
  // Its fault was closed while a switch was away, so it is judged afresh.
  if (link.fault != 0 && !network_.faults.is_open(link.fault)) report_alive(link, Recovery::kSwitchGone);
  if (link.is_dead) return;
  link.next_round =
      network_.now + (link.has_worked && link.lost_in_a_row < 4 * kRoundsBeforeDeath ? 10ms : kHeartbeatInterval);
  if (round.copies == 1 || !round.switches_answered || !is_watchable(near, link)) return;
  // A link that still delivers, however late, is congested and not dead.
  const Time lately = round.began - (2 * kHeartbeatInterval);
  if (a.congested_until[near.second] > lately) {
    link.failed_rounds = 0;
    return;
  }
  // Our heartbeats may be queued behind probes, which show up late on other links. That excuse does not last for ever.
  if (link.lost_in_a_row < kMostExcusedRounds && std::max(end_of_congestion(a), end_of_congestion(b)) > lately) return;
  const unsigned needed =
      std::max(kRoundsBeforeDeath, (a.loss.copies_needed() + b.loss.copies_needed()) / round.copies);
  if (++link.failed_rounds < needed || (!link.has_worked && network_.now < link.watched_since + kTimeToComeUp)) return;
  if (!network_.options.links && (round.strayed_to || !link.has_worked)) {
    // It was plugged in elsewhere, or was never a link: discovery will tell.
    disconnect(near);
    note_switch(a);
    note_switch(b);
    return;
  }
  set_up(near, link, false);
  report_dead(near, link, round);
}

void LinkWatch::set_up(const End& near, const Link& link, bool up) {
  for (const End& end : {near, link.far}) {
    network_.vantages_changed |= std::exchange(network_.switches.at(end.first).links.at(end.second).up, up) != up;
  }
}

void LinkWatch::report_dead(const End& near, Link& link, const Round& round) {
  const auto place = [&](const End& end) { return place_json(network_.switches.at(end.first), end.second); };
  const Switch& a = network_.switches.at(near.first);
  const Switch& b = network_.switches.at(link.far.first);
  const std::string name = fmt::format("{}:{} {}:{}", a.name, near.second, b.name, link.far.second);
  std::string direction = "either way";
  if (round.crossed[0] + round.crossed[1] > 0)
    direction = fmt::format("from {}", round.crossed[0] == 0 ? a.name : b.name);
  const bool strayed = round.strayed_to && network_.switches.contains(round.strayed_to->first);
  const Json fields{{"link", name},
                    {"port", near.second},
                    {"peer", place(link.far)},
                    {"direction", direction},
                    {"expected", Json::array({place(link.far)})},
                    {"observed", strayed ? Json::array({place(*round.strayed_to)}) : Json::array()}};
  link.is_dead = true;
  if (a.owner) return;
  link.fault =
      network_.faults.open({.kind = FaultKind::kLink, .at = &a, .far = &b, .subject = "link " + name, .fields = fields},
                           fmt::format("link {} carries nothing {}", name, direction));
}

void LinkWatch::report_alive(Link& link, Recovery why) {
  if (std::exchange(link.is_dead, false)) link.failed_rounds = 0;
  network_.faults.close(std::exchange(link.fault, 0), why);
}

void LinkWatch::tick() {
  std::erase_if(first_searches_, [](const std::weak_ptr<int>& search) { return search.expired(); });
  for (auto& [id, search] : searches_) {
    Switch& from = network_.switches.at(id);
    if (!from.has_confirmed(heartbeat_match())) {
      search = {network_.now, kFirstSearchInterval};
    } else if (network_.is_due(search.next)) {
      discover(from);
      search = {network_.now + search.interval, std::min(2 * search.interval, kLongestSearchInterval)};
      network_.wake_at(search.next);
    }
  }
  for (auto& [near, link] : links_) {
    const bool is_sound = link.has_worked && link.lost_in_a_row == 0;
    if (is_sound && (link.in_round || !network_.is_due(link.next_round))) continue;
    if (!is_watchable(near, link)) {
      link.watched_since = Time::max();
      link.failed_rounds = 0;
      continue;
    }
    link.watched_since = std::min(link.watched_since, network_.now);
    if (!link.in_round && network_.is_due(link.next_round)) start_round(near, link);
  }
}

bool LinkWatch::is_settled() const {
  const auto is_young = [&](const auto& entry) {
    return entry.second.interval <= kLastAwaitedInterval &&
           network_.switches.at(entry.first).has_confirmed(heartbeat_match());
  };
  return first_searches_.empty() && std::ranges::none_of(searches_, is_young) &&
         std::ranges::all_of(links_, [&](const auto& entry) {
           const auto& [near, link] = entry;
           return link.has_worked || link.is_dead || !is_watchable(near, link);
         });
}

size_t LinkWatch::link_count() const {
  return std::ranges::count_if(links_, [&](const auto& entry) {
    return network_.switches.at(entry.first.first).connection &&
           network_.switches.at(entry.second.far.first).connection;
  });
}

Json LinkWatch::to_json() const {
  Json all = Json::array();
  for (const auto& [near, link] : links_) {
    const Switch& a = network_.switches.at(near.first);
    const Switch& b = network_.switches.at(link.far.first);
    const char* state = link.is_dead ? "dead" : "unknown";
    if (a.links.at(near.second).up && a.connection && b.connection) state = "up";
    all.push_back({{"a", place_json(a, near.second)}, {"b", place_json(b, link.far.second)}, {"state", state}});
  }
  return all;
}

}  // namespace flowproof
