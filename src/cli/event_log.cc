#include "cli/event_log.h"

#include <fmt/chrono.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>

#include "base/error.h"
#include "base/text.h"
#include "cli/terminal.h"
#include "io/log.h"

namespace flowproof::cli {
namespace {

// The last id in an earlier log, and whether its last line was cut short.
std::pair<uint64_t, bool> read_tail(const std::string& path) {
  constexpr std::streamoff kTail = 1 << 20;
  std::error_code ignored;
  if (!std::filesystem::is_regular_file(path, ignored)) return {0, false};
  std::ifstream file(path, std::ios::binary | std::ios::ate);
  file.seekg(std::max<std::streamoff>(0, static_cast<std::streamoff>(file.tellg()) - kTail));
  const std::string tail{std::istreambuf_iterator<char>(file), {}};
  const std::string key = "\"event_id\":";
  const size_t at = tail.rfind(key);
  return {at == std::string::npos ? 0 : std::strtoull(&tail[at + key.size()], nullptr, 10),
          !tail.empty() && !tail.ends_with('\n')};
}

Tone tone_of(const std::string& event) {
  if (event == "fault" || event == "repair_failed") return Tone::kBad;
  if (event == "recovered" || event == "ready" || event == "restored") return Tone::kGood;
  return event == "connected" ? Tone::kStrong : Tone::kWarning;
}

}  // namespace

std::string event_text(double time, const std::string& name, const std::string& summary) {
  constexpr size_t kLongest = 4000;
  return fmt::format("{:%H:%M:%S} {} {}\n", fmt::localtime(static_cast<time_t>(time)),
                     painted(fmt::format("{:<10}", printable(name)), tone_of(name)),
                     printable(summary).substr(0, kLongest));
}

EventLog::EventLog(const std::string& path, bool prints_summaries)
    : path_(path), prints_summaries_(prints_summaries && path != "-") {
  if (path.empty()) return;
  const auto [last_id, cut_short] = read_tail(path);
  last_id_ = last_id;
  file_.reset(path == "-" ? fdopen(dup(STDOUT_FILENO), "w") : std::fopen(path.c_str(), "ae"));
  if (!file_) throw Error(fmt::format("{}: {}", path, std::generic_category().message(errno)));
  if (cut_short) (void)std::fputc('\n', file_.get());
}

void EventLog::tell(const Event& event, double time) const {
  // A terminal or pipe that nobody reads must not stop the checking.
  pollfd output{.fd = STDOUT_FILENO, .events = POLLOUT};
  if (!event.summary.empty() && prints_summaries_ && poll(&output, 1, 0) == 1 && output.revents == POLLOUT)
    print(event_text(time, event.name, event.summary));
}

void EventLog::write(const std::string& lines) {
  if (!file_) return;
  struct stat before{};
  fstat(fileno(file_.get()), &before);
  const bool failed =
      std::fwrite(lines.data(), 1, lines.size(), file_.get()) != lines.size() || std::fflush(file_.get()) != 0;
  if (failed && !failing_)
    log_warning(fmt::format("{}: events are being lost: {}", path_, std::generic_category().message(errno)));
  failing_ = failed;
  // Half a line would spoil the next event too.
  if (failed && S_ISREG(before.st_mode)) std::ignore = ftruncate(fileno(file_.get()), before.st_size);
}

}  // namespace flowproof::cli
