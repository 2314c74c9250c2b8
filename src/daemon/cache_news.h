// Which entries of this machine's datapath caches are new, have changed, or have gone while in use. A probe through
// each finds a wrong entry long before its rule's turn, and even if only real traffic uses it. Nothing is judged here.
//
// The userspace datapath forwards nothing while it lists its cache. So it is not asked while the packets that would
// arrive meanwhile might not fit in its queues.
#pragma once

#include <map>
#include <unordered_map>

#include "base/time.h"
#include "model/match.h"

namespace flowproof {

class CacheNews {
 public:
  struct Item {
    std::string bridge;
    Match entry;  // with its input port
    bool has_changed = false;
  };
  struct Look {
    std::vector<Item> items;
    Duration cost{};  // about how much of the switch's time it took
  };

  // Since the last look. The first only counts the userspace datapath's packets. Throws Error.
  Look look(const std::string& control_socket);

 private:
  struct Entry {
    size_t actions = 0;  // a hash
    bool is_in_use = false;
    uint64_t seen_in = 0;
  };
  struct Datapath {
    uint64_t packets = 0;
    Time counted;
    Duration per_entry = std::chrono::microseconds(10);
    uint64_t looks = 0;
    std::unordered_map<std::string, Entry> entries;  // by key
  };
  // Each with whether its entry was known before.
  using Keys = std::vector<std::pair<std::string, bool>>;

  static Keys compare(Datapath& datapath, std::string_view listing);
  static void add_items(const std::string& control_socket, const std::string& datapath, const Keys& keys,
                        std::vector<Item>& items);

  std::map<std::string, Datapath> datapaths_;
};

// The entries that are there now, by bridge. Empty if the switch is too busy to be asked, or does not say.
std::map<std::string, std::vector<Match>> read_cache_entries(const std::string& control_socket);

}  // namespace flowproof
