// Finds the links, or takes them from the operator, and keeps checking that they work.
//
// A link is blamed only for heartbeats that went missing while both of its switches were answering their own, so a
// broken injector, catcher or control channel is not taken for one.
#pragma once

#include "route/probe_sender.h"

namespace flowproof {

class LinkWatch {
 public:
  LinkWatch(Network& network, ProbeSender& sender) : network_(network), sender_(sender) {}

  // A switch has joined or left, or one of its ports has changed.
  void note_switch(Switch& at);
  void forget(const Switch& at);
  // What the owner of another instance's switch says of its links.
  void mirror(Switch& remote, const std::map<Port, LinkPeer>& links);
  // The list of links has changed.
  void relist();
  void tick();

  using End = std::pair<DatapathId, Port>;
  // For links that are known otherwise than from the list or by search.
  void connect(Switch& a, Port a_port, Switch& b, Port b_port);
  void disconnect(End end, Recovery why = Recovery::kNotExpected);
  void note_port_gone(const Switch& at, Port port);

  // No link is waiting for its first verdict, and no new one is about to be found.
  bool is_settled() const;
  // Those between connected switches.
  size_t link_count() const;

  Json to_json() const;

 private:
  struct Link {
    End far;
    Time watched_since = Time::max();
    Time next_round;
    bool in_round = false;
    unsigned failed_rounds = 0;
    unsigned lost_in_a_row = 0;
    unsigned good_rounds = 0;
    bool has_worked = false;
    bool is_dead = false;
    FaultId fault = 0;        // in a cluster, only the owner of the lower end reports one
    bool lacks_port = false;  // so its fault was closed, and it is not watched until the port is back
  };
  struct Round;
  struct Search {
    Time next;
    Duration interval;
  };

  void connect_listed(Switch& at);
  void discover(Switch& from);
  void start_round(const End& near, Link& link);
  void end_round(const End& near, const Round& round);
  void set_up(const End& near, const Link& link, bool up);
  void report_dead(const End& near, Link& link, const Round& round);
  void report_alive(Link& link, Recovery why);
  bool is_watchable(const End& near, const Link& link) const;

  Network& network_;
  ProbeSender& sender_;
  std::map<End, Link> links_;  // by the lower end
  std::map<DatapathId, Search> searches_;
  // Each lives as long as a packet of a switch's first search is under way.
  std::vector<std::weak_ptr<int>> first_searches_;
};

}  // namespace flowproof
