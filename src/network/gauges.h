// Small running estimates about one switch.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <deque>

#include "base/time.h"

namespace flowproof {

// A token bucket that may go into debt, so that a group of packets is never split.
class Pace {
 public:
  Pace(double rate, double burst) : rate_(rate), burst_(std::max(1.0, burst)) {}

  bool allows(Time now) {
    tokens_ = std::min(burst_, tokens_ + (rate_ * std::min(to_seconds(now - last_), 3600.0)));
    last_ = now;
    return tokens_ > 0;
  }
  void spend(size_t packets) { tokens_ = std::max(tokens_ - static_cast<double>(packets), -std::max(rate_, 64.0)); }
  // For a sender that would rather wait, and send several at once.
  Time next_burst() const { return last_ + from_seconds(std::max(0.0, (burst_ * 2 / 3) - tokens_) / rate_); }
  void set(double rate, double burst) {
    rate_ = rate;
    burst_ = std::max(1.0, burst);
  }
  Time next() const { return last_ + from_seconds(std::max(0.0, 1 - tokens_) / rate_); }

 private:
  double rate_;
  double burst_;
  double tokens_ = 0;
  Time last_;
};

// As TCP estimates it.
class RoundTrip {
 public:
  void add(Duration sample) {
    // The first answers come from a switch that is busy with a new connection.
    constexpr unsigned kEarlySamples = 4;
    if (samples_ == 0 || (samples_ < kEarlySamples && sample < smoothed_ / 2)) {
      smoothed_ = sample;
      variation_ = samples_ == 0 ? Duration::zero() : sample / 2;
    }
    least_ = std::min(least_, sample);
    samples_ = std::min(samples_ + 1, kEarlySamples);
    variation_ += (std::chrono::abs(sample - smoothed_) - variation_) / 8;
    smoothed_ += (sample - smoothed_) / 8;
  }
  Duration usual() const { return smoothed_; }
  Duration variation() const { return variation_; }
  // By how much to slow down, from 1: packets that queue up mean that the switch is getting more than it can take.
  size_t congestion() const {
    constexpr std::chrono::milliseconds kStep(10);
    return std::clamp<Duration::rep>((smoothed_ - (2 * least_)) / kStep, 1, 32);
  }
  // After this long a packet counts as lost.
  Duration patience() const {
    return std::clamp<Duration>((4 * smoothed_) + (8 * variation_), std::chrono::milliseconds(40), kLongest);
  }
  static constexpr Duration kLongest = std::chrono::seconds(2);

 private:
  Duration smoothed_{};
  Duration variation_{};
  Duration least_ = kLongest;
  unsigned samples_ = 0;
};

// How often a packet that should have come back did not.
class Loss {
 public:
  void add(size_t lost, size_t sent) {
    const double kept = std::pow(0.999, static_cast<double>(sent));
    lost_ = (lost_ * kept) + static_cast<double>(lost);
    sent_ = (sent_ * kept) + static_cast<double>(sent);
  }
  bool is_rare() const { return lost_ < 0.5; }
  // So many copies will not all be lost by chance, but once in ten million times. Errs high while samples are few.
  unsigned copies_needed() const {
    const double rate = std::clamp(2 * (lost_ + 0.25) / (sent_ + 2), 0.004, 0.6);
    return static_cast<unsigned>(std::ceil(std::log(1e-7) / std::log(rate)));
  }

 private:
  double lost_ = 0;
  double sent_ = 0;
};

// How long after its own barrier reply a switch has lately taken to put a change into effect.
class Lag {
 public:
  void add(Duration sample) {
    constexpr size_t kRemembered = 128;
    if (recent_.size() == kRemembered) recent_.pop_front();
    recent_.push_back(std::max(sample, Duration::zero()));
    worst_ = std::ranges::max(recent_);
  }
  bool is_known() const { return !recent_.empty(); }
  Duration worst() const { return worst_; }

 private:
  std::deque<Duration> recent_;
  Duration worst_{};
};

// Times from a change's arrival to its effect.
struct Histogram {
  static constexpr std::array<double, 12> kBoundsMs{1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000};
  std::array<uint64_t, kBoundsMs.size() + 1> counts{};
  double sum_ms = 0;

  void add(Duration sample) {
    ++counts[std::ranges::lower_bound(kBoundsMs, to_milliseconds(sample)) - kBoundsMs.begin()];
    sum_ms += to_milliseconds(sample);
  }
};

}  // namespace flowproof
