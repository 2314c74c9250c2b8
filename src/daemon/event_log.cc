#include "daemon/event_log.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>

#include "base/error.h"
#include "base/text.h"
#include "io/log.h"

namespace flowproof {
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

}  // namespace

EventLog::EventLog(const std::string& path) : path_(path) {
  if (path.empty()) return;
  const auto [last_id, cut_short] = read_tail(path);
  last_id_ = last_id;
  file_.reset(path == "-" ? fdopen(dup(STDOUT_FILENO), "w") : std::fopen(path.c_str(), "ae"));
  if (!file_) throw Error(fmt::format("{}: {}", path, std::generic_category().message(errno)));
  if (cut_short) (void)std::fputc('\n', file_.get());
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

}  // namespace flowproof
