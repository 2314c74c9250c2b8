#include "io/log.h"

#include <poll.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>
#include <unistd.h>

#include "base/text.h"

namespace flowproof {
namespace {

void log(spdlog::level::level_enum level, std::string_view text) {
  static const std::shared_ptr<spdlog::logger> kLogger = [] {
    auto logger = spdlog::stderr_logger_mt("flowproof");
    logger->set_pattern("%Y-%m-%d %H:%M:%S.%e %l: %v");
    return logger;
  }();
  // A pipe that is writable at all takes this much in one piece.
  constexpr size_t kLongest = 4000;
  pollfd error_stream{.fd = STDERR_FILENO, .events = POLLOUT};
  if (poll(&error_stream, 1, 0) == 1) kLogger->log(level, printable(text).substr(0, kLongest));
}

}  // namespace

void log_info(std::string_view text) { log(spdlog::level::info, text); }
void log_warning(std::string_view text) { log(spdlog::level::warn, text); }

}  // namespace flowproof
