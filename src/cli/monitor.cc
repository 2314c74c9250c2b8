// `flowproof monitor` and `flowproof config check`.
#include <fmt/chrono.h>
#include <poll.h>
#include <unistd.h>

#include <filesystem>

#include "base/error.h"
#include "base/text.h"
#include "cli/monitor_commands.h"
#include "cli/status_text.h"
#include "cli/terminal.h"
#include "daemon/daemon.h"
#include "daemon/service_options.h"

namespace flowproof::cli {
namespace {

Tone tone_of(const std::string& event) {
  if (event == "fault" || event == "repair_failed") return Tone::kBad;
  if (event == "recovered" || event == "ready" || event == "restored") return Tone::kGood;
  return event == "connected" ? Tone::kStrong : Tone::kWarning;
}

void tell_of(const Event& event, double time) {
  // A terminal or pipe that nobody reads must not stop the checking.
  pollfd output{.fd = STDOUT_FILENO, .events = POLLOUT};
  if (poll(&output, 1, 0) == 1 && output.revents == POLLOUT) print(event_text(time, event.name, event.summary));
}

}  // namespace

std::string event_text(double time, const std::string& name, const std::string& summary) {
  constexpr size_t kLongest = 4000;
  return fmt::format("{:%H:%M:%S} {} {}\n", fmt::localtime(static_cast<time_t>(time)),
                     painted(fmt::format("{:<10}", printable(name)), tone_of(name)),
                     printable(summary).substr(0, kLongest));
}

int run_monitor(const std::function<MonitorCommandOptions()>& read_options) {
  std::optional<MonitorCommandOptions> first;
  const auto read = [&] {
    MonitorCommandOptions options = read_options();
    if (!first) first = options;
    return options;
  };
  const Json last = run_daemon(read, {coverage_text, tell_of});
  if (first && first->json && first->events != "-") print(dump_json(last) + "\n");
  return last.is_object() && last.at("faults_found") != 0 ? kFaultFound : kNothingFound;
}

int run_config_check(const MonitorCommandOptions& options, bool json) {
  try {
    const ServiceOptions service = options_for(options);
    for (const auto& [listen, controller] : service.routes) {
      if (listen.uses_tls) Loop().check_tls(service.switch_tls);
      if (controller.uses_tls) Loop().check_tls(service.controller_tls);
    }
    // That they are absent proves nothing: systemd makes the folders when it starts the service.
    std::error_code unseen;
    if (std::filesystem::is_regular_file(options.state_dir, unseen))
      throw Error(fmt::format("state_dir: {} is not a folder", options.state_dir));
    if (std::filesystem::is_directory(options.events, unseen))
      throw Error(fmt::format("events: {} is a folder", options.events));
  } catch (const Error& error) {
    throw Error(fmt::format("{}: {}", options.config, error.what()));
  }
  print(json ? dump_json({{"file", options.config}, {"valid", true}}) + "\n"
             : fmt::format("{}: the configuration is good\n", options.config));
  return kNothingFound;
}

}  // namespace flowproof::cli
