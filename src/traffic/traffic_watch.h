// Holds real traffic against the model: tag reports path by path, sFlow samples hop by hop, and the datapath's cache.
#pragma once

#include <memory>

#include "network/network.h"

namespace flowproof {

struct CacheReport;

class TrafficWatch {
 public:
  // `aim` has a rule probed ahead of its turn.
  using Aim = std::function<void(const Switch&, const SharedRule&)>;

  TrafficWatch(Network& network, Aim aim);
  TrafficWatch(const TrafficWatch&) = delete;
  TrafficWatch& operator=(const TrafficWatch&) = delete;
  ~TrafficWatch();

  // Both take one datagram, whatever it holds.
  void take_reports(ByteView datagram);
  void take_sflow(ByteView datagram, const std::string& sender_ip);
  // A switch samples what its controller has it send as if the rules had done that.
  void note_packet_out(const Switch& at, const openflow::PacketOut& packet);
  void take_cache_report(const CacheReport& report);
  // Switches, ports or links may have changed.
  void note_topology();
  void tick();
  // Brings the path table up to date, once reports come fast enough to pay for it.
  void think();

  // "tags", "sflow" and "cache", as far as each has been heard from.
  Json status() const;

 private:
  class State;
  std::unique_ptr<State> state_;
};

}  // namespace flowproof
