// A neighbour injects each probe, and a catch rule on the next switch returns it. The probe bears a tag for that.
//
// The first control follows the probe over the link that it came in by. Once that is back, the probed switch itself
// sends each packet that was to be seen, out of the port that it was to take. If these come back too, then the way in,
// the ways out and the catchers all work.
#pragma once

#include "route/probe_sender.h"

namespace flowproof {

class NeighbourRoute : public ProbeRoute {
 public:
  NeighbourRoute(Network& network, ProbeSender& sender) : network_(network), sender_(sender) {}

  Traits traits() const override { return {}; }
  // Only what is confirmed counts, so a recolouring takes effect at each switch when it is safe there.
  std::vector<Vantage> vantages(const Switch& at) const override;
  bool may_send(const Switch& /*at*/, const Header& /*packet*/) const override { return true; }
  bool passes_cache(const Switch& at, Port in_port) const override;
  Duration patience(const Switch& at, Port in_port) const override;
  void inject(Switch& at, const ProbeRequest& request, uint64_t serial) override;
  void send_controls(Switch& at, const ProbeRequest& request, Controls controls) override;

 protected:
  Vantage untagged_vantage(const Switch& at) const;

 private:
  struct Check;

  void send_control(const std::shared_ptr<Check>& check, Switch& from, Port out_port, const Header& packet,
                    Echo expected);
  void take_control(const std::shared_ptr<Check>& check, bool arrived);

  Network& network_;
  ProbeSender& sender_;
};

// For a switch whose rules are instrumented (see postcards.h). A postcard needs no catcher, and so no tag.
class PostcardRoute final : public NeighbourRoute {
 public:
  using NeighbourRoute::NeighbourRoute;
  std::vector<Vantage> vantages(const Switch& at) const override;
};

}  // namespace flowproof
