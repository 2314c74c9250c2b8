// Turns packets into observations that can be relied on: repeated, with controls, and undisturbed by any change.
#pragma once

#include "probe/diagnosis.h"
#include "route/probe_sender.h"

namespace flowproof {

class ProbeRetry {
 public:
  // Null if the packet's fate could not be established.
  using Handler = std::function<void(const std::optional<Fate>&)>;
  struct Request {
    Header packet;
    size_t vantage = 0;
    // A fate other than the expected one must be seen this many times, `spacing` apart.
    unsigned rounds = 1;
    Duration spacing{};
    Purpose purpose = Purpose::kDiagnosis;
    SharedRule rule;  // that it is about, if one is
  };

  ProbeRetry(Network& network, ProbeSender& sender, Switch& at) : network_(network), sender_(sender), at_(at) {}

  void observe(const Request& request, Handler handler);
  void tick();
  bool may_send(const Header& packet) const { return sender_.route_of(at_).may_send(at_, packet); }
  ProbeRoute::Traits traits() const { return sender_.route_of(at_).traits(); }
  size_t backlog() const { return waiting_.size() + under_way_; }

  // What the packet should do now; null if it must not be sent, or would show nothing certain.
  std::optional<std::vector<Fate>> expected_of(const Header& packet, size_t vantage, Time sent) const;
  // The same, for a caller that has the packet's run already.
  std::optional<std::vector<Fate>> expected_of(const Header& packet, const Run& run, size_t vantage, Time sent) const;

 private:
  struct Job {
    Request request;
    Handler handler;
    std::optional<Fate> seen;
    unsigned agreeing = 0;
    unsigned attempts = 0;
  };
  void send(Job job);
  void take_result(Job job, const std::vector<Fate>& expected, const ProbeResult& result);

  Network& network_;
  ProbeSender& sender_;
  Switch& at_;
  std::multimap<Time, Job> waiting_;
  size_t under_way_ = 0;
  size_t controlled_ = 0;
};

}  // namespace flowproof
