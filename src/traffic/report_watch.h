// Checks tag reports. The flat path table accepts most at once; the rest are followed with the interpreter.
#pragma once

#include "paths/localise.h"
#include "paths/verifier.h"
#include "traffic/traffic_scene.h"

namespace flowproof {

class ReportWatch {
 public:
  TrafficCounts counts;

  explicit ReportWatch(TrafficScene& scene) : scene_(scene) {}

  void take(ByteView datagram);
  void note_change(const Switch& at, const Delta& delta);
  void forget_paths();
  void think();
  uint64_t accepted_by_table() const { return accepted_by_table_; }

 private:
  // Returns why the report cannot be judged, if it cannot.
  std::string follow(const TagReport& report, ByteView bytes);
  void blame(const TagReport& report, const Localisation& found, size_t index, std::string_view how);

  TrafficScene& scene_;
  Pace slow_pace_{20'000, 4'000};
  std::optional<PathTable> table_;
  std::optional<Verifier> verifier_;  // only while it is up to date
  size_t unrefreshed_ = 0;
  size_t followed_ = 0;  // since the last change
  unsigned filter_bits_ = 0;
  bool is_too_complex_ = false;
  uint64_t accepted_by_table_ = 0;
};

}  // namespace flowproof
