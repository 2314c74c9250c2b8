// `flowproof status`.
#include <fmt/format.h>

#include "base/text.h"
#include "cli/monitor_commands.h"
#include "cli/status_text.h"
#include "cli/terminal.h"

namespace flowproof::cli {
namespace {

std::string health_of(const Json& one, const Json& links) {
  if (one.at("faults") != 0) return painted(count_of(one.at("faults"), "fault"), Tone::kBad);
  if (one.at("connected") == false) return painted("disconnected", Tone::kWarning);
  const auto causes = one.at("degraded").get<std::vector<std::string>>();
  if (!causes.empty()) return painted(printable(fmt::format("degraded: {}", fmt::join(causes, ", "))), Tone::kWarning);
  const auto is_dead_here = [&](const Json& link) {
    return link.at("state") == "dead" &&
           (link.at("a").at("dp_id") == one.at("dp_id") || link.at("b").at("dp_id") == one.at("dp_id"));
  };
  if (std::ranges::any_of(links, is_dead_here)) return painted("a dead link", Tone::kBad);
  return one.at("watched") == 0 && one.at("rules") != 0 ? painted("no rule watched", Tone::kWarning)
                                                        : painted("healthy", Tone::kGood);
}

std::string switches_text(const Json& status) {
  constexpr const char* kRow = "{:<20} {:<16} {:>8} {:>8} {:>9}  {}\n";
  std::string text = fmt::format(kRow, "switch", "dp_id", "rules", "watched", "round", "");
  for (const Json& one : status.at("per_switch")) {
    text += fmt::format(
        kRow, printable(one.at("switch").get<std::string>()), printable(one.at("dp_id").get<std::string>()),
        one.at("rules").get<size_t>(), one.at("watched").get<size_t>(),
        fmt::format("{:.2f} s", one.at("cycle_ms").get<double>() / 1000), health_of(one, status.at("links")));
  }
  for (const Json& one : status.value("out_of_reach", Json::array())) {
    text +=
        fmt::format(kRow, printable(one.at("switch").get<std::string>()), printable(one.at("dp_id").get<std::string>()),
                    "?", 0, "", painted("out of reach", Tone::kWarning));
  }
  return text;
}

// What an all-clear does not cover.
std::string caveats_text(const Json& status) {
  size_t unchecked = status.value("out_of_reach", Json::array()).size();
  for (const Json& one : status.at("per_switch")) unchecked += static_cast<size_t>(one.at("connected") == false);
  std::string text;
  if (unchecked > 0) text += fmt::format("; {} not checked", count_of(unchecked, "switch", "switches"));
  if (status.contains("silent_instances"))
    text += fmt::format("; no answer from {}", count_of(status["silent_instances"].size(), "instance"));
  if (!status.value("state_writable", true)) text += "; the state cannot be written";
  return text.empty() ? text : painted(text, Tone::kWarning);
}

std::string traffic_text(const Json& status) {
  std::string text;
  for (const auto& [key, what] :
       {std::pair("tags", "Tag reports"), std::pair("sflow", "sFlow samples"), std::pair("cache", "Cache entries")}) {
    if (!status.contains(key)) continue;
    const auto count = [&, key = key](const char* result) { return status[key].at(result).get<uint64_t>(); };
    text += fmt::format("{}: {} right, {} wrong, {} not judged, {} malformed\n", what, count("right"), count("strayed"),
                        count("unjudged"), count("malformed"));
  }
  return text;
}

}  // namespace

std::string coverage_text(const Json& status) {
  std::map<std::string, size_t> why;
  for (const Json& one : status.at("per_switch")) {
    for (const auto& [verdict, count] : one.at("verdicts").items()) {
      if (verdict != "provable" && verdict != "unobservable" && verdict != "unsupported")
        why[verdict] += count.get<size_t>();
    }
    for (const auto& [reason, count] : one.at("reasons").items()) why[reason] += count.get<size_t>();
  }
  std::string text =
      fmt::format("{} of {} under watch", status.at("watched").get<size_t>(), count_of(status.at("rules"), "rule"));
  const char* separator = "; not watched: ";
  for (const auto& [reason, count] : why) {
    if (count > 0)
      text += fmt::format("{}{} {}", std::exchange(separator, "; "), count,
                          reason.find(' ') == std::string::npos ? reason : "because " + reason);
  }
  return text;
}

int run_status(const ClientOptions& options) {
  Json status = call_api(options.api, "GET", "/api/v1/status", {});
  const Json faults = call_api(options.api, "GET", "/api/v1/faults", {}).at("faults");
  status["faults"] = faults;
  std::string text = painted(faults.empty() ? "No open fault" : count_of(faults.size(), "open fault"),
                             faults.empty() ? Tone::kGood : Tone::kBad) +
                     caveats_text(status) + "\n";
  for (const Json& fault : faults) text += event_text(fault.at("time"), fault.at("kind"), fault.value("summary", ""));
  text += fmt::format("\n{}\n{}, {}{}\n{}\n{}", switches_text(status),
                      count_of(status.at("per_switch").size(), "switch", "switches"),
                      count_of(status.at("links").size(), "link"), status.at("ready") == true ? "" : "; not ready yet",
                      printable(coverage_text(status)), traffic_text(status));
  if (status.contains("cluster")) {
    text += fmt::format("Cluster: {}{}\n", count_of(status["cluster"].at("instances").size(), "instance"),
                        status["cluster"].at("connected") == true ? "" : "; NATS does not answer");
  }
  print(options.json ? dump_json(status) + "\n" : text);
  return faults.empty() ? kNothingFound : kFaultFound;
}

}  // namespace flowproof::cli
