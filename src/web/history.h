// The events of this run and of earlier ones. Any thread may use it.
#pragma once

#include <deque>
#include <mutex>

#include "store/state_dir.h"

namespace flowproof::web {

class History {
 public:
  History(std::vector<store::StoredEvent> earlier, uint64_t last_id, size_t max_events);

  // Gives the event its id, and returns it as a line of JSON.
  store::StoredEvent add(const Event& event, double time);
  // Whether it is worth keeping across restarts, and worth more than any number of routine ones.
  static bool is_notable(const Event& event) { return event.name != "status" && event.name != "confirmed"; }

  // {"events": [...], "last_event_id": N}: the first `limit` after that id and time, or with `latest` the last.
  struct Selection {
    uint64_t after_id = 0;
    double after_time = 0;
    size_t limit = 1000;
    bool latest = false;
    bool notable_only = false;
  };
  std::string events(const Selection& selection);

 private:
  std::mutex mutex_;
  size_t max_events_;
  uint64_t last_id_;
  std::deque<store::StoredEvent> notable_, routine_;
};

}  // namespace flowproof::web
