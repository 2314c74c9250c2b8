#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <map>

#include "model/classifier.h"
#include "model/table_graph.h"

namespace flowproof {

struct PortState {
  bool live = true;      // for fast-failover and select groups
  bool forwards = true;  // packets may leave through it
  bool floods = true;

  bool operator==(const PortState&) const = default;
};

enum class Miss : uint8_t { kDrop, kController };

// All that decides what one switch does with a packet.
class Pipeline {
 public:
  Miss miss = Miss::kDrop;
  std::map<Port, PortState> ports;

  // Replaces all rules. Of rules that are the same entry the last stays; the others are returned.
  std::vector<SharedRule> load(std::span<const SharedRule> rules, unsigned threads = 1);
  // Returns the rule that it replaced, if any.
  SharedRule insert(SharedRule rule);
  SharedRule erase(const Rule* rule);
  const Rule* find(const Rule& like) const { return table(like.table).find(like); }
  // Null once the rule has left the pipeline.
  SharedRule share(const Rule* rule) const;

  size_t size() const { return owned_.size(); }
  const Classifier& table(TableId id) const;
  const std::map<TableId, Classifier>& tables() const { return tables_; }
  // By table, then highest priority first.
  std::vector<const Rule*> rules() const;
  bool has_conjunctions(TableId id) const { return conjunctive_[id] != 0; }
  const TableGraph& graph() const { return graph_; }

  // Both return the group that had this id.
  SharedGroup set_group(SharedGroup group);
  SharedGroup erase_group(GroupId id);
  const Group* group(GroupId id) const;
  const std::map<GroupId, SharedGroup>& groups() const { return groups_; }
  bool is_live(const Group& group, const Bucket& bucket, int depth = 0) const;

 private:
  std::map<TableId, Classifier> tables_;
  boost::unordered_flat_map<const Rule*, SharedRule> owned_;
  std::array<uint32_t, 256> conjunctive_{};
  std::map<GroupId, SharedGroup> groups_;
  TableGraph graph_;
};

// The ports that the rules and groups name, in order; LOCAL is the only reserved one that counts.
std::vector<Port> named_ports(std::span<const SharedRule> rules, std::span<const SharedGroup> groups);

}  // namespace flowproof
