#pragma once

#include <cstdio>
#include <memory>

#include "network/event.h"

namespace flowproof {

// Writes events as JSON lines.
class EventLog {
 public:
  // `path` may be empty for no file, or "-" for standard output. A file is appended to, and its ids go on counting.
  explicit EventLog(const std::string& path);
  // That an earlier run left in the file.
  uint64_t last_id() const { return last_id_; }
  void write(const std::string& lines);

 private:
  std::string path_;
  std::unique_ptr<FILE, int (*)(FILE*)> file_{nullptr, std::fclose};

  bool failing_ = false;
  uint64_t last_id_ = 0;
};

}  // namespace flowproof
