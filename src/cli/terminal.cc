#include "cli/terminal.h"

#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <system_error>

#include "base/error.h"

namespace flowproof::cli {
namespace {

std::atomic<bool> interrupt_is_pending = false;

}  // namespace

bool output_is_terminal() { return isatty(STDOUT_FILENO) != 0; }

std::string painted(std::string_view text, Tone tone) {
  static const bool kColour = output_is_terminal() && std::getenv("NO_COLOR") == nullptr;
  static constexpr std::array kCodes{"1;31", "33", "32", "1"};
  return kColour ? fmt::format("\x1b[{}m{}\x1b[0m", kCodes[static_cast<size_t>(tone)], text) : std::string(text);
}

void print(std::string_view text) {
  while (!text.empty()) {
    const ssize_t written = write(STDOUT_FILENO, text.data(), text.size());
    if (written < 0 && errno == EINTR) continue;
    if (written < 0) throw Error("standard output: " + std::generic_category().message(errno));
    text.remove_prefix(written);
  }
}

void warn(std::string_view text) { fmt::print(stderr, "flowproof: {}\n", text); }

void defer_interrupt() {
  struct sigaction action{};
  action.sa_handler = [](int /*signal*/) { interrupt_is_pending = true; };
  action.sa_flags = SA_RESETHAND | SA_RESTART;
  sigaction(SIGINT, &action, nullptr);
}

bool was_interrupted() { return interrupt_is_pending.load(std::memory_order_relaxed); }

ProgressBar::ProgressBar(std::string label, size_t total)
    : label_(std::move(label)), total_(total), shown_(total > 0 && isatty(STDERR_FILENO) != 0) {}

ProgressBar::~ProgressBar() {
  if (drawn_percent_ > 0) std::fputs("\r\x1b[K", stderr);
}

void ProgressBar::advance(size_t steps) {
  constexpr size_t kWidth = 25;
  if (!shown_) return;
  const std::scoped_lock lock(mutex_);
  done_ = std::min(done_ + steps, total_);
  const size_t percent = done_ * 100 / total_;
  if (percent == drawn_percent_) return;
  drawn_percent_ = percent;
  fmt::print(stderr, "\r{} [{:<{}}] {}%", label_, std::string(percent * kWidth / 100, '#'), kWidth, percent);
}

}  // namespace flowproof::cli
