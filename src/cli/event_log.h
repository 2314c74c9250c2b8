#pragma once

#include <cstdio>
#include <memory>

#include "network/event.h"

namespace flowproof::cli {

// One line for people.
std::string event_text(double time, const std::string& name, const std::string& summary);

// Writes events as JSON lines, and the notable ones for people.
class EventLog {
 public:
  // `path` may be empty for no file, or "-" for standard output. A file is appended to, and its ids go on counting.
  EventLog(const std::string& path, bool prints_summaries);
  // That an earlier run left in the file.
  uint64_t last_id() const { return last_id_; }
  void write(const std::string& lines);
  void tell(const Event& event, double time) const;

 private:
  std::string path_;
  std::unique_ptr<FILE, int (*)(FILE*)> file_{nullptr, std::fclose};
  bool prints_summaries_;
  bool failing_ = false;
  uint64_t last_id_ = 0;
};

}  // namespace flowproof::cli
