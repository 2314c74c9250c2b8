// Lone packets with known ways through a pipeline, to make sequences from. It only suggests: a poor suggestion costs
// time, and never makes a probe wrong.
#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <deque>
#include <set>

#include "base/random.h"
#include "model/switch_state.h"
#include "probe/vantage.h"

namespace flowproof {

// A packet that comes to the connection tracker in some zone. With another tuple it probably does too.
struct Door {
  const Header* packet = nullptr;
  Visit visit;
  const Rule* rule = nullptr;  // the last one before the tracker
  uint64_t way = 0;            // a hash of all rules before it
  Tuple matched;               // the bits that those rules look at
  bool delivered = false;      // and not flooded

  // The nearest tuple to this one that takes the same way.
  Tuple letting_in(const Tuple& wanted) const;
  // The packet, changed to come with this tuple, as far as the rules leave its fields alone.
  Tuple tuple_for(const Tuple& wanted) const;
};

class KnownPackets {
 public:
  // Where the given packets miss a rule that tracks or learns, it tries some of its own.
  KnownPackets(const Pipeline& pipeline, std::span<const Vantage> vantages, std::span<const Header> packets,
               unsigned threads);

  // The bits that tell of the switch's state: the ct fields, and flags that rules derive from them.
  const Header& state_bits() const { return state_bits_; }

  // Packets that pass the rule, or one that differs from it only in those bits. The likeliest come first.
  std::vector<const Header*> passing_like(const Rule& rule) const;
  // Packets that pass similar rules of its table, or at least come there.
  std::vector<const Header*> passing_near(const Rule& rule, size_t most) const;
  std::vector<const Header*> coming_to(TableId table) const { return packets_at(by_table_[table]); }
  // The likeliest to take the tuple come first, and those at another port than `unlike`. With `opening`, only those
  // that commit.
  std::vector<const Door*> doors(uint16_t zone, const Tuple& tuple, bool opening, const Header& unlike) const;
  // One that opens a connection, each rule that commits having the same chance; null if there is none.
  const Header* any_opener(Random& random) const;
  // A rule that may store the mark or label that this one wants; null if there is none.
  const Rule* any_marker(const Rule& rule, Random& random) const;
  std::vector<const Header*> teaching_rules() const { return packets_at(teaching_rules_); }
  // Packets whose source address NORMAL learns, on this VLAN first.
  std::vector<const Header*> teaching_normal(uint16_t vlan) const;

 private:
  // The few best packets, by a rank that does not depend on their order.
  template <size_t kSize>
  struct Best {
    boost::container::small_vector<std::pair<uint32_t, uint32_t>, 4> ranked;  // the lowest rank first, and the index
    void offer(uint32_t rank, uint32_t index);
  };
  struct Way;

  Way way_of(const Header& packet) const;
  void add(const Header& packet, const Way& way);
  void add_door(uint64_t key, const Door& door);
  void explore(RuleSpan rules, std::span<const Vantage> vantages);
  void wander(RuleSpan rules, std::span<const Vantage> vantages);
  void add_shortcut(uint16_t zone);
  uint64_t family_of(const Rule& rule) const;
  void add_passing(RuleSpan rules, const Rule& like, size_t most, std::vector<const Header*>& to) const;
  template <size_t kSize>
  std::vector<const Header*> packets_at(const Best<kSize>& best) const {
    std::vector<const Header*> packets;
    for (const auto& [rank, index] : best.ranked) packets.push_back(&packets_[index]);
    return packets;
  }

  const Pipeline& pipeline_;
  Header state_bits_;
  std::deque<Header> packets_;
  boost::unordered_flat_map<const Rule*, Best<4>> by_rule_;
  boost::unordered_flat_map<uint64_t, std::vector<const Rule*>> families_;
  std::array<Best<16>, 256> by_table_;
  boost::unordered_flat_map<uint64_t, std::vector<Door>> doors_;
  std::set<uint16_t> zones_;
  std::vector<const Rule*> committing_;
  boost::unordered_flat_map<uint64_t, std::vector<const Rule*>> marking_;  // by the metadata that they match
  Best<32> teaching_rules_;
  std::map<std::pair<uint16_t, Port>, uint32_t> teaching_normal_;  // by VLAN and input port
};

}  // namespace flowproof
