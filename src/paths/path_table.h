// Every path that a packet can take from an edge port, with the headers that take it. The idea is from "Mind the Gap:
// Monitoring the Control-Data Plane Consistency in Software Defined Networks".
//
// The paths from one switch form a tree. Each branch holds the headers that get so far, as they were at the edge, and
// what has been written to them since; so rewrites need no inverse. The entry port is one more field of those
// headers, so all ports of a switch share the tree. After a change, only the headers that it moved are followed again.
#pragma once

#include <memory>
#include <set>

#include "model/command.h"
#include "paths/fabric.h"
#include "paths/switch_model.h"

namespace flowproof {

namespace flocking {
class SetMachine;
}

struct Path {
  std::vector<Hop> hops;  // the first one's input port is zero: see `headers`
  Ending ending;
  HeaderSet headers;  // as they enter. What it says of ports other than the first switch's edge ports means nothing
  Rewrite rewrite;    // by the end of the path
  bool by_chance = false;

  // Some switch sends it on, or means to, and then it is lost without a rule that says so.
  bool is_black_hole() const;
  // For a loop, the hops that repeat, starting with the least.
  std::vector<Hop> cycle(const Fabric& fabric) const;
};

// The constructor and refresh() throw TooComplex past the limits; the table is then of no further use.
class PathTable {
 public:
  struct Options {
    Match within;  // leaves out all other headers
    size_t max_branches = 2'000'000;
    // When paths multiply, as in a broadcast storm, packets are no longer followed from where others like them have
    // been. Every ending is still found, and some loop if there is any; but the table cannot be refreshed.
    bool may_abridge = false;
    PathDetail detail = PathDetail::kEverything;  // less is much quicker, but the table cannot be refreshed
    Match tunnel;  // the tunnel fields that packets enter with; those that it leaves out are zero
    // The work for one set of packets in one switch, for each of its rules and ports. Past it, they end as unknown.
    size_t max_steps_per_rule = 100;
  };

  // The fabric's pipelines must outlive the table.
  PathTable(Fabric fabric, const Options& options);
  explicit PathTable(Fabric fabric) : PathTable(std::move(fabric), Options()) {}
  PathTable(const PathTable&) = delete;
  PathTable& operator=(const PathTable&) = delete;
  ~PathTable();

  const Fabric& fabric() const { return fabric_; }
  bool is_abridged() const { return is_abridged_; }

  // The pipeline of a switch has been changed so. Any number of changes may be noted before refresh().
  void note(size_t node, const Delta& delta);
  // Its ports' states or its miss have changed; the set of ports has not.
  void note_settings(size_t node) { pending_[node].everything = true; }
  bool is_fresh() const { return pending_.empty(); }
  void refresh();

  void for_each_path(const std::function<void(const Path&)>& visit) const;
  void for_each_path_from(size_t node, const std::function<void(const Path&)>& visit) const;
  // Quicker where ports are many: gives the entry ports too, and `headers` is right only for those.
  void for_each_path_by_ports(const std::function<void(const Path&, const std::vector<Port>&)>& visit) const;
  // The edge ports at which some of the path's headers enter.
  std::vector<Port> entry_ports(const Path& path) const;
  // One packet that takes the path, with its input port.
  Header example(const Path& path) const;

 private:
  struct Branch;
  struct Pending {
    std::vector<SharedRule> rules;
    bool everything = false;
  };

  struct Visit {
    Incoming incoming;
    HeaderSet packets;
  };

  HeaderSet not_yet_followed(const Branch& branch, const HeaderSet& packets);
  void add(Branch& branch, const HeaderSet& packets);
  void follow(Branch& branch, const HeaderSet& packets);
  Branch& child(Branch& parent, size_t known, Port out_port, Rewrite rewrite, bool by_chance,
                std::optional<Ending> ending);
  void withdraw(Branch& branch, const HeaderSet& packets);
  void prune(Branch& branch);
  // Fills in all of the path but its headers.
  void list(const Branch& branch, Path& path, const std::function<void(const Branch& last)>& visit) const;

  Fabric fabric_;
  size_t branches_left_;
  size_t abridges_at_;  // branches left
  size_t max_steps_per_rule_;
  PathDetail detail_;
  size_t loops_ = 0;
  bool is_abridged_ = false;
  std::map<size_t, std::vector<Visit>> visits_;  // by switch, from the root that is being followed
  size_t refreshes_ = 0;
  std::vector<SwitchModel> models_;
  std::unique_ptr<flocking::SetMachine> machine_;  // while packets are being followed
  std::vector<std::unique_ptr<Branch>> roots_;     // null for a switch without edge ports
  std::vector<std::set<Branch*>> arrivals_;        // by switch
  std::map<size_t, Pending> pending_;
};

}  // namespace flowproof
