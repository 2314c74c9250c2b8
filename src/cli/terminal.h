// Output for people: colour and a progress bar, but only on a terminal.
#pragma once

#include <atomic>
#include <mutex>
#include <string>

namespace flowproof::cli {

enum class Tone : uint8_t { kBad, kWarning, kGood, kStrong };
// For standard output. Honours NO_COLOR.
std::string painted(std::string_view text, Tone tone);

bool output_is_terminal();
// Writes to standard output at once. Throws Error if that fails.
void print(std::string_view text);
void warn(std::string_view text);

// From now on Ctrl-C only makes was_interrupted() true, so that a report can still be printed. A second one ends the
// process.
void defer_interrupt();
bool was_interrupted();

// Drawn on standard error, and wiped when it goes out of scope. Any thread may advance it.
class ProgressBar {
 public:
  ProgressBar(std::string label, size_t total);
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar();
  void advance(size_t steps);

 private:
  std::string label_;
  size_t total_;
  bool shown_;
  std::mutex mutex_;
  size_t done_ = 0;
  size_t drawn_percent_ = 0;
};

}  // namespace flowproof::cli
