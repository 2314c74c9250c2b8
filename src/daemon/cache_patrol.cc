#include "daemon/cache_patrol.h"

#include "base/error.h"
#include "inspect/cache_check.h"
#include "io/exchange.h"
#include "service/monitor.h"

namespace flowproof {
namespace {

// Many machines have a bridge of the same name, so all its ports must agree. OpenFlow cuts their names short.
std::optional<uint64_t> switch_like(const Bridge& bridge, const Network& network) {
  const auto is_same_port = [](const auto& listed, const auto& ours) {
    return listed.first == ours.first && listed.second.starts_with(ours.second.name);
  };
  std::vector<uint64_t> alike;
  for (const auto& [id, one] : network.switches) {
    if (one.is_ours() && !one.is_blind() && std::ranges::equal(bridge.names, one.ports, is_same_port))
      alike.push_back(id);
  }
  return alike.size() == 1 ? std::optional(alike[0]) : std::nullopt;
}

void work_on(const Network& network, uint64_t id, const CacheAccess::Work& work) {
  const auto found = network.switches.find(id);
  if (found == network.switches.end()) return;
  const Switch& at = found->second;
  std::vector<Match> own;
  for (const OwnRule& one : at.own_rules) own.push_back(one.rule.match);
  const Time since = network.now - (2 * kCacheCatchUp);
  work(at.pipeline, own, [&](const Header& packet) {
    return !at.is_ours() || at.is_blind() || at.quiet_at > since || at.pending.disturbs(at.pipeline, packet, since);
  });
}

}  // namespace

CachePatrol::CachePatrol(std::vector<std::string> sockets, Duration interval, TaskQueue& tasks)
    : sockets_(std::move(sockets)), tasks_(tasks), thread_([this, interval](const std::stop_token& stop) {
        for (rest(stop, std::min(interval, 4 * kCacheCatchUp)); !stop.stop_requested(); rest(stop, interval))
          check_all(stop);
      }) {}

void CachePatrol::rest(const std::stop_token& stop, Duration how_long) {
  std::unique_lock lock(mutex_);
  never_.wait_for(lock, stop, how_long, [] { return false; });
}

CacheAccess CachePatrol::access_to(const std::string& socket, const std::stop_token& stop) {
  return {
      .control = [&](const auto& command, const auto& arguments) { return call_control(socket, command, arguments); },
      .read_rules = [] {},
      .identify =
          [this](const Bridge& bridge) {
            std::optional<uint64_t> id;
            tasks_.run([&](Monitor& monitor) { id = switch_like(bridge, monitor.network()); });
            return id;
          },
      .with_rules =
          [this](uint64_t id, const CacheAccess::Work& work) {
            tasks_.run([&](Monitor& monitor) { work_on(monitor.network(), id, work); });
          },
      .pause = [&](int parts) { rest(stop, kCacheCatchUp / parts); }};
}

void CachePatrol::check_all(const std::stop_token& stop) {
  CacheReport all;
  std::string trouble;
  for (const std::string& socket : sockets_) {
    try {
      CacheReport one = check_cache(access_to(socket, stop));
      if (one.switches.empty()) trouble = fmt::format("{}: none of its bridges is one of our switches", socket);
      all.right += one.right;
      std::ranges::move(one.switches, std::back_inserter(all.switches));
      std::ranges::move(one.faults, std::back_inserter(all.faults));
      std::ranges::move(one.unjudged, std::back_inserter(all.unjudged));
    } catch (const std::exception& error) {
      trouble = error.what();
    }
  }
  const bool is_news = std::exchange(trouble_, trouble).empty() != trouble.empty();
  tasks_.post(
      [all = std::move(all), trouble, is_news](Monitor& monitor) {
        monitor.traffic().take_cache_report(all);
        if (is_news)
          monitor.network().report_trouble("cache", trouble.empty() ? "" : "a cache goes unchecked: " + trouble);
      },
      0);
}

}  // namespace flowproof
