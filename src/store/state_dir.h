// The folder of --state-dir: notable events, and the rules that each switch should have, in one SQLite file.
//
// It is written on a thread of its own, a transaction at a time, so a slow or full disk holds nothing up, and the file
// is whole whenever we die. An empty marker file says that the rules in it are up to date; deleting that needs no
// space.
#pragma once

#include <condition_variable>
#include <filesystem>
#include <mutex>
#include <optional>
#include <thread>

#include "base/descriptor.h"
#include "rules/saved_rules.h"
#include "store/database.h"

namespace flowproof::store {

struct StoredEvent {
  uint64_t id = 0;
  double time = 0;
  std::string line;  // JSON
};

class StateDir {
 public:
  struct Options {
    std::string folder;
    size_t max_events = 10'000;
    InstanceId instance = 0;
    // With what went wrong, or with nothing once writing works again. Called on the writer's thread.
    std::function<void(const std::string&)> on_trouble;
  };
  // What the last run left.
  struct Past {
    std::vector<StoredEvent> events;
    uint64_t last_event_id = 0;
    InstanceId instance = 0;
    std::map<DatapathId, Remembered> switches;
  };

  // Throws Error, and changes nothing, if the folder is in use, or its file is damaged or of a later version.
  StateDir(Options options, Past& past);
  StateDir(const StateDir&) = delete;
  StateDir& operator=(const StateDir&) = delete;
  ~StateDir();

  void add(std::vector<StoredEvent> events, uint64_t last_event_id);
  void add(std::vector<MemoryEdit> edits);

 private:
  struct Batch {
    std::vector<StoredEvent> events;
    std::vector<MemoryEdit> edits;
    uint64_t last_event_id = 0;
  };

  void open();
  void read(Past& past);
  void write(const Batch& batch, bool is_last);
  void write(const MemoryEdit& edit, int64_t now_ms);
  void keep_writing(const std::stop_token& stop);
  std::filesystem::path marker() const { return std::filesystem::path(options_.folder) / "rules-in-step"; }

  Options options_;
  Descriptor lock_;
  std::optional<Database> database_;
  bool has_read_ = false;
  bool has_lost_edits_ = false;

  std::mutex mutex_;
  std::condition_variable_any changed_;
  Batch waiting_;
  std::jthread writer_;
};

}  // namespace flowproof::store
