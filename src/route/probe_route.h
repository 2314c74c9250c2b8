// How a probe gets into a switch, and out again. One object of each kind serves all the switches that go by it.
#pragma once

#include <functional>

#include "route/probe_request.h"

namespace flowproof {

class ProbeRoute {
 public:
  struct Traits {
    // A rule's probe gets new random bits only this often, where each new header would cost the switch a cache entry.
    unsigned rounds_per_header = 1;
    // How many copies of probes that are not routine may be unseen at once: on one switch, and on all together.
    size_t window = SIZE_MAX;
    size_t shared_window = SIZE_MAX;
    // Controlled probes are several packets each, and end as soon as the switch has dealt with them, so it sets the
    // pace.
    size_t controlled_at_once = 8;
    // Between the rounds that must all fail before an alarm. It is to outlast a hitch that controls would not show.
    Duration recheck_spacing = std::chrono::milliseconds(40);
    // All copies of a probe are seen at nearly the same time, and nothing is gained by spacing probes evenly.
    bool works_in_bursts = false;
  };
  struct Controls {
    // Null once the probe has its result, and needs no more controls.
    std::function<const ProbeResult*()> so_far;
    // `overtook`: they came after any copy of the probe, wherever that went.
    std::function<void(bool arrived, bool overtook)> done;
  };

  ProbeRoute() = default;
  ProbeRoute(const ProbeRoute&) = delete;
  ProbeRoute& operator=(const ProbeRoute&) = delete;
  virtual ~ProbeRoute() = default;

  virtual Traits traits() const = 0;
  // Where probes can enter and be seen without harm, just now. Empty if nowhere.
  virtual std::vector<Vantage> vantages(const Switch& at) const = 0;
  // A last word on a packet that the intended rules treat harmlessly.
  virtual bool may_send(const Switch& at, const Header& packet) const = 0;
  // Whether a probe from this port goes through the datapath's cache, as real traffic does.
  virtual bool passes_cache(const Switch& at, Port in_port) const = 0;
  // After this long a probe from this port counts as lost.
  virtual Duration patience(const Switch& at, Port in_port) const = 0;

  // Sends the copies, with serial numbers from `serial`. What comes back goes to the ProbeSender.
  virtual void inject(Switch& at, const ProbeRequest& request, uint64_t serial) = 0;
  // Right after inject(). Calls `done` once at most, and never from inside this.
  virtual void send_controls(Switch& at, const ProbeRequest& request, Controls controls) = 0;
};

// Where all the packet's expected copies leave, each once.
inline std::set<Sighting> exits_of(const ProbeRequest& request) {
  std::set<Sighting> exits;
  for (const Fate& fate : request.fates) exits.insert(fate.begin(), fate.end());
  return exits;
}

// The limits that hold on any route. It has no port to inject at, and no catcher, yet.
Vantage cautious_vantage(const MonitorOptions& options, const Switch& at);

}  // namespace flowproof
