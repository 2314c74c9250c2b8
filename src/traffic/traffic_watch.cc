#include "traffic/traffic_watch.h"

#include "traffic/path_json.h"
#include "traffic/report_watch.h"
#include "traffic/sample_watch.h"

namespace flowproof {

class TrafficWatch::State {
 public:
  State(Network& network, Aim aim) : scene{network, std::move(aim)} {}

  // The fabric is made only for those who need it.
  void catch_up() {
    if (!std::exchange(is_behind, false)) return;
    Fabric fresh = fabric_of(scene.network);
    std::vector<std::pair<std::map<Port, PortState>, Miss>> now;
    for (const Fabric::Node& node : fresh.nodes) now.emplace_back(node.pipeline->ports, node.pipeline->miss);
    const auto same_links = [](const Fabric::Node& a, const Fabric::Node& b) {
      return a.id == b.id && a.pipeline == b.pipeline && a.links == b.links;
    };
    const bool relinked = !std::ranges::equal(fresh.nodes, scene.fabric.nodes, same_links);
    if (relinked) scene.links_changed_at = noted_at;
    if (relinked || now != settings) reports.forget_paths();
    settings = std::move(now);
    scene.fabric = std::move(fresh);
  }

  TrafficScene scene;
  ReportWatch reports{scene};
  SampleWatch samples{scene};
  bool is_behind = true;
  Time noted_at;
  std::vector<std::pair<std::map<Port, PortState>, Miss>> settings;
  std::map<std::pair<DatapathId, std::string>, FaultId> cache_faults;  // by entry
  Json cache_status;
};

TrafficWatch::TrafficWatch(Network& network, Aim aim) : state_(std::make_unique<State>(network, std::move(aim))) {
  network.on_change = [this](const Switch& at, const Delta& delta) {
    state_->scene.faults.note_change(at, delta);
    state_->reports.note_change(at, delta);
  };
}

TrafficWatch::~TrafficWatch() = default;

void TrafficWatch::note_topology() {
  state_->is_behind = true;
  state_->noted_at = state_->scene.network.now;
}

void TrafficWatch::take_reports(ByteView datagram) {
  state_->catch_up();
  state_->reports.take(datagram);
}

void TrafficWatch::take_sflow(ByteView datagram, const std::string& sender_ip) {
  state_->catch_up();
  state_->samples.take(datagram, sender_ip);
}

void TrafficWatch::note_packet_out(const Switch& at, const openflow::PacketOut& packet) {
  state_->samples.note_packet_out(at, packet);
}

void TrafficWatch::take_cache_report(const CacheReport& report) {
  constexpr size_t kMaxOpen = 256;
  Network& network = state_->scene.network;
  auto& open = state_->cache_faults;
  std::erase_if(open, [&](const auto& entry) { return !network.faults.is_open(entry.second); });
  auto gone = std::exchange(open, {});
  for (const CacheFault& fault : report.faults) {
    const std::pair key(fault.datapath_id, fault.flow.key);
    if (gone.contains(key)) open.insert(gone.extract(key));
    if (open.contains(key) || open.size() >= kMaxOpen || !network.switches.contains(key.first)) continue;
    open[key] = network.faults.open({.kind = FaultKind::kCache,
                                     .at = &network.switches.at(key.first),
                                     .rule = fault.verdict.rule,
                                     .subject = "a wrong cache entry",
                                     .fields = to_json(fault)},
                                    to_text(fault));
  }
  TrafficCounts counts{.right = report.right, .strayed = report.faults.size()};
  for (const CacheReport::Unjudged& entry : report.unjudged) {
    counts.skip(entry.reason);
    open.insert(gone.extract({entry.datapath_id, entry.key}));
  }
  for (const auto& [key, id] : gone) {
    if (std::ranges::count(report.switches, key.first) == 0) {
      open[key] = id;
    } else {
      network.faults.close(id, Recovery::kEntryRight);
    }
  }
  state_->cache_status = counts.to_json();
}

void TrafficWatch::tick() { state_->scene.faults.tick(); }

void TrafficWatch::think() {
  if (!state_->is_behind) state_->reports.think();
}

Json TrafficWatch::status() const {
  Json status = Json::object();
  if (!state_->reports.counts.empty()) {
    status["tags"] = state_->reports.counts.to_json();
    status["tags"]["accepted_by_table"] = state_->reports.accepted_by_table();
  }
  if (!state_->samples.counts.empty() || state_->scene.network.options.expects_samples)
    status["sflow"] = state_->samples.counts.to_json();
  if (!state_->cache_status.is_null()) status["cache"] = state_->cache_status;
  return status;
}

}  // namespace flowproof
