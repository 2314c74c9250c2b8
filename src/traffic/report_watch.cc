#include "traffic/report_watch.h"

#include <fmt/core.h>

#include "traffic/path_json.h"

namespace flowproof {
namespace {

// A drop is reported only once the packet is long overdue.
constexpr Duration kOldestReport = std::chrono::seconds(1);

// The first hop that the packet takes twice.
std::optional<size_t> start_of_loop(std::span<const Localisation::Visit> path) {
  for (size_t i = 0; i < path.size(); ++i) {
    const auto is_same = [&](const Hop& later) { return later == path[i]; };
    if (std::ranges::any_of(path.subspan(i + 1), is_same)) return i;
  }
  return std::nullopt;
}

}  // namespace

void ReportWatch::take(ByteView datagram) {
  if (datagram.empty() || datagram.size() % kReportSize != 0) {
    ++counts.malformed;
    return;
  }
  for (; !datagram.empty(); datagram = datagram.subspan(kReportSize)) {
    const ByteView bytes = datagram.first(kReportSize);
    const std::optional<TagReport> report = decode_report(bytes);
    if (!report) {
      ++counts.malformed;
      continue;
    }
    // The table does not say which rules a packet has shown to work, and suspects need that.
    const bool can_follow = slow_pace_.allows(scene_.network.now);
    if (verifier_ && (scene_.faults.empty() || !can_follow) && verifier_->accepts(*report)) {
      ++counts.right;
      ++accepted_by_table_;
    } else if (!can_follow) {
      counts.skip("more reports than we can follow");
    } else if (const std::string obstacle = follow(*report, bytes); !obstacle.empty()) {
      counts.skip(obstacle);
    }
  }
}

std::string ReportWatch::follow(const TagReport& report, ByteView bytes) {
  using Verdict = Localisation::Verdict;
  const Fabric& fabric = scene_.fabric;
  const Time since = scene_.network.now - kOldestReport;
  const std::optional<size_t> entry = node_of(fabric, report.entry_switch);
  if (!entry) return "a switch that is not connected";
  if (!has_whole_header(bytes)) return "a header that is cut short or malformed";
  ++followed_;
  filter_bits_ = report.filter_bits;
  size_t lookups = 0;
  const auto forwarding = [&](size_t node, const Header& packet) {
    ++lookups;
    return allowed_passage(scene_.at(node), fabric.nodes[node], packet, since);
  };
  const Localisation found = localise(fabric, forwarding, *entry, report);
  slow_pace_.spend(1 + (lookups / 8));
  if (found.verdict == Verdict::kUnknown) return found.unknown;
  if (found.verdict != Verdict::kRight && scene_.links_changed_at > since) return "links that are changing";
  if (found.verdict == Verdict::kUnexplained) return "a tag that fits no path: is every port of every switch tagged?";

  const std::optional<size_t> loop = start_of_loop(found.path);
  if (found.verdict == Verdict::kStrayed) {
    const Localisation::Visit& visit = found.path[found.strayed_at];
    const auto is_here = [&](const Hop& hop) { return hop.node == visit.node; };
    const bool comes_back = std::ranges::any_of(std::span(found.path).subspan(found.strayed_at + 1), is_here);
    blame(report, found, found.strayed_at,
          comes_back ? "loop" : kind_of_stray(forwarding(visit.node, visit.packet), visit.out_port));
  } else if (loop && report.end == End::kLoop &&
             std::ranges::any_of(trace(fabric, *entry, report.packet).ways,
                                 [](const Trace::Way& way) { return way.ending.end == End::kLoop; })) {
    blame(report, found, *loop, "loop_in_rules");
  } else {
    ++counts.right;
    for (const Localisation::Visit& visit : found.path) scene_.note_right(visit.node, visit.packet);
  }
  return "";
}

void ReportWatch::blame(const TagReport& report, const Localisation& found, size_t index, std::string_view how) {
  ++counts.strayed;
  const Localisation::Visit& visit = found.path[index];
  const bool dropped = visit.out_port == port::kNone;
  TrafficScene::Deviation deviation{.node = visit.node,
                                    .packet = visit.packet,
                                    .how = how,
                                    .port = visit.out_port,
                                    .observed = dropped ? Json::array() : Json::array({{{"port", visit.out_port}}}),
                                    .observed_text = dropped ? "nowhere" : fmt::format("to port {}", visit.out_port),
                                    .more = {{"source", "tags"}, {"end", name_of(report.end)}},
                                    .may_be_congestion = dropped};
  if (how.starts_with("loop")) deviation.observed_text += ", and round in a loop";
  for (const Hop& hop : found.path) deviation.more["path"].push_back(to_json(scene_.fabric, hop));
  for (const size_t other : found.or_else) deviation.more["or_else_at"].push_back(scene_.fabric.nodes[other].name);
  scene_.note_wrong(deviation);
}

void ReportWatch::note_change(const Switch& at, const Delta& delta) {
  // Past this, building the table anew costs no more than following each change.
  constexpr size_t kMaxUnrefreshed = 10'000;
  verifier_.reset();
  followed_ = 0;
  const std::optional<size_t> node = node_of(scene_.fabric, at.id);
  if (!table_) return;
  unrefreshed_ += delta.rules.size();
  if (node && unrefreshed_ <= kMaxUnrefreshed) return table_->note(*node, delta);
  table_.reset();
}

void ReportWatch::forget_paths() {
  verifier_.reset();
  table_.reset();
  followed_ = 0;
}

void ReportWatch::think() {
  constexpr size_t kFewReports = 1000;
  constexpr int kMaxNodes = 8'000'000;
  if (verifier_ || is_too_complex_ || followed_ < kFewReports) return;
  // The work holds up probing, so it is done only after following reports has cost about as much.
  size_t rules = 0;
  for (const auto& [id, one] : scene_.network.switches) rules += one.pipeline.size();
  if (followed_ < rules) return;
  try {
    const NodeLimit limit(kMaxNodes);
    if (!table_) table_.emplace(scene_.fabric, PathTable::Options{.max_branches = 200'000});
    table_->refresh();
    unrefreshed_ = 0;
    verifier_.emplace(*table_, filter_bits_);
  } catch (const std::exception& error) {
    forget_paths();
    is_too_complex_ = true;
    scene_.network.report_trouble("path_table",
                                  fmt::format("{}, so each tag report is followed through the rules", error.what()));
  }
}

}  // namespace flowproof
