#pragma once

#include <chrono>

namespace flowproof {

// State machines are handed the time; only the proxy and the commands read a clock.
using Time = std::chrono::steady_clock::time_point;
using Duration = std::chrono::steady_clock::duration;

inline double to_seconds(Duration duration) { return std::chrono::duration<double>(duration).count(); }
inline double to_milliseconds(Duration duration) { return to_seconds(duration) * 1000; }
inline Duration from_seconds(double seconds) {
  return std::chrono::duration_cast<Duration>(std::chrono::duration<double>(seconds));
}

}  // namespace flowproof
