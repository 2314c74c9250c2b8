// Checks sFlow samples, each at the one switch that took it.
#pragma once

#include "inspect/sflow.h"
#include "traffic/traffic_scene.h"

namespace flowproof {

class SampleWatch {
 public:
  TrafficCounts counts;

  explicit SampleWatch(TrafficScene& scene) : scene_(scene) {}
  void take(ByteView datagram, const std::string& sender_ip);
  void note_packet_out(const Switch& at, const openflow::PacketOut& packet);

 private:
  using Place = std::pair<DatapathId, Port>;
  // Agents on several machines may all call themselves 127.0.0.1, and each bridge may count its own interfaces.
  struct Source {
    std::string sender;
    std::string agent;
    uint32_t sub_agent = 0;

    auto operator<=>(const Source&) const = default;
  };

  std::optional<Place> configured_place(const Source& source, uint32_t index) const;
  std::optional<Place> input_of(const Source& source, uint32_t index) const;
  std::optional<Port> output_of(const Source& source, DatapathId at, uint32_t index) const;
  bool may_be_right(const Switch& at, const Header& packet, const Passage& expected, const sflow::Sample& sample,
                    Port port) const;
  void tell_if_all_unmapped();
  bool has_index(const Switch& at, Port port) const;
  // Returns why the sample cannot be judged, if it cannot.
  std::string judge(const Source& source, const sflow::Sample& sample);

  TrafficScene& scene_;
  std::map<std::pair<Source, uint32_t>, Place> inputs_;
  // By switch, since the port that a packet leaves by may belong to another sub-agent.
  std::map<std::pair<DatapathId, uint32_t>, Port> outputs_;
  std::set<Place> indexed_;
  // When a packet-out last claimed to come from a port, by the hash of its header; by 0 if its frame was buffered.
  std::map<std::pair<Place, size_t>, Time> sent_by_controller_;
  Time next_sweep_;
  bool has_complained_ = false;
};

}  // namespace flowproof
