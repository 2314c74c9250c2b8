#include "traffic/sample_watch.h"

#include <fmt/core.h>

#include "model/frame.h"
#include "model/frame_lengths.h"
#include "network/stamp.h"
#include "paths/tag.h"

namespace flowproof {
namespace {

// An agent may hold a sample back for a second, to fill its datagram.
constexpr Duration kOldestSample = std::chrono::milliseconds(1500);
constexpr const char* kUnmapped = "an interface whose OpenFlow port is not known";

size_t hash_of(const Header& packet) {
  return std::hash<std::string_view>()(
      {reinterpret_cast<const char*>(packet.words.data()), kWireWords * sizeof(uint64_t)});
}

void describe(const sflow::Sample& sample, Port port, TrafficScene::Deviation& deviation) {
  deviation.observed = Json::array();
  deviation.observed_text = "nowhere";
  if (sample.outcome == sflow::Sample::Outcome::kPort) {
    deviation.observed.push_back({{"port", port}});
    deviation.observed_text = fmt::format("to port {}", port);
  } else if (sample.outcome == sflow::Sample::Outcome::kCopies) {
    deviation.observed.push_back({{"port", nullptr}, {"copies", sample.output}});
    deviation.observed_text =
        sample.output == 1 ? "to a port without an interface index" : "to another number of ports";
  }
}

}  // namespace

std::optional<SampleWatch::Place> SampleWatch::configured_place(const Source& source, uint32_t index) const {
  for (const SampledPort& given : scene_.network.options.sampled_ports) {
    if (given.index != index || (!given.agent.empty() && given.agent != source.agent)) continue;
    if (const Switch* at = scene_.network.find(given.switch_name)) return Place(at->id, given.port);
  }
  return std::nullopt;
}

std::optional<SampleWatch::Place> SampleWatch::input_of(const Source& source, uint32_t index) const {
  if (const std::optional<Place> given = configured_place(source, index)) return given;
  const auto found = inputs_.find({source, index});
  return found == inputs_.end() ? std::nullopt : std::optional(found->second);
}

std::optional<Port> SampleWatch::output_of(const Source& source, DatapathId at, uint32_t index) const {
  if (const std::optional<Place> given = configured_place(source, index); given && given->first == at)
    return given->second;
  const auto found = outputs_.find({at, index});
  return found == outputs_.end() ? std::nullopt : std::optional(found->second);
}

bool SampleWatch::has_index(const Switch& at, Port port) const {
  return indexed_.contains({at.id, port}) ||
         std::ranges::any_of(scene_.network.options.sampled_ports, [&](const SampledPort& given) {
           return given.port == port && at.is_called(given.switch_name);
         });
}

void SampleWatch::note_packet_out(const Switch& at, const openflow::PacketOut& packet) {
  const Time now = scene_.network.now;
  if (now >= next_sweep_) {
    next_sweep_ = now + kOldestSample;
    std::erase_if(sent_by_controller_, [&](const auto& entry) { return entry.second + (2 * kOldestSample) < now; });
  }
  const std::optional<Header> header = parse_frame(packet.frame);
  sent_by_controller_[{{at.id, packet.in_port}, header ? hash_of(*header) : 0}] = now;
}

bool SampleWatch::may_be_right(const Switch& at, const Header& packet, const Passage& expected,
                               const sflow::Sample& sample, Port port) const {
  const sflow::Leeway leeway{.mirrored = scene_.network.options.mirrored,
                             .partial = sflow::may_recirculate(at.pipeline, interpret(at.pipeline, packet))};
  // Open vSwitch counts a lone copy only if its port has no index to name.
  const bool left_unnamed =
      at.is_open_vswitch && !leeway.mirrored && sample.outcome == sflow::Sample::Outcome::kCopies && sample.output == 1;
  return !left_unnamed && sflow::agrees(expected, sample, port, leeway);
}

std::string SampleWatch::judge(const Source& source, const sflow::Sample& sample) {
  using Outcome = sflow::Sample::Outcome;
  std::optional<Header> packet = parse_frame(sample.frame);
  if (!packet || (sample.truncated && !holds_whole_header(sample.frame)) ||
      !has_sound_lengths(sample.frame, sample.length))
    return "a header that is cut short or malformed";
  if (sample.outcome == Outcome::kUnknown) return "a sample that does not say what the rules did";
  const std::optional<Place> input = input_of(source, sample.input);
  const std::optional<size_t> node = input ? node_of(scene_.fabric, input->first) : std::nullopt;
  if (!input || !node) return kUnmapped;
  Port port = port::kNone;
  if (sample.outcome == Outcome::kPort) {
    port = output_of(source, input->first, sample.output).value_or(port::kNone);
    if (port == port::kNone) return kUnmapped;
  }
  for (const size_t hash : {hash_of(*packet), size_t{0}}) {
    const auto sent = sent_by_controller_.find({*input, hash});
    if (sent != sent_by_controller_.end() && scene_.network.now <= sent->second + (2 * kOldestSample))
      return "a packet that the controller has sent";
  }
  packet->set(field::kInPort, input->second);
  const Switch& at = scene_.at(*node);
  const Passage expected = allowed_passage(at, scene_.fabric.nodes[*node], *packet, scene_.network.now - kOldestSample);
  for (const Ending& ending : expected.endings) {
    if (ending.end == End::kUnknown) return ending.unknown;
  }
  if (may_be_right(at, *packet, expected, sample, port)) {
    if (sample.outcome == Outcome::kDropped && !expected.exits.empty() && at.is_open_vswitch &&
        sflow::may_recirculate(at.pipeline, interpret(at.pipeline, *packet)))
      return "a packet that Open vSwitch samples before it chooses a bucket or takes off a label";
    ++counts.right;
    scene_.note_right(*node, *packet);
    return "";
  }
  // Beyond a patch port, which has no index, the sample tells of another bridge's doing.
  const bool is_wrong_port = port != port::kNone && std::ranges::count(expected.exits, port, &Passage::Exit::port) == 0;
  for (const Passage::Exit& exit : expected.exits) {
    if (exit.port != port::kController && !is_wrong_port && !has_index(at, exit.port)) return kUnmapped;
  }
  ++counts.strayed;
  TrafficScene::Deviation deviation{
      .node = *node,
      .packet = *packet,
      .how = sample.outcome == Outcome::kCopies ? "copies" : kind_of_stray(expected, port),
      .port = sample.outcome == Outcome::kCopies ? std::nullopt : std::optional(port),
      .more = {{"source", "sflow"}}};
  describe(sample, port, deviation);
  scene_.note_wrong(deviation);
  return "";
}

void SampleWatch::tell_if_all_unmapped() {
  constexpr uint64_t kMany = 16;
  const auto unmapped = counts.unjudged.find(kUnmapped);
  const bool complains =
      counts.right + counts.strayed == 0 && unmapped != counts.unjudged.end() && unmapped->second >= kMany;
  if (std::exchange(has_complained_, complains) == complains) return;
  scene_.network.report_trouble(
      "sflow", complains ? "sFlow samples go unchecked, as their interfaces' OpenFlow ports are not known: wait for "
                           "the agent's polling interval, give dummy ports an options:ifindex, or use --sflow-port"
                         : "");
}

void SampleWatch::take(ByteView datagram, const std::string& sender_ip) {
  constexpr size_t kMaxInterfaces = 1 << 18;
  const std::optional<sflow::Datagram> decoded = sflow::decode(datagram);
  if (!decoded) {
    ++counts.malformed;
    return;
  }
  const Source source{sender_ip, decoded->agent, decoded->sub_agent};
  for (const auto& [index, id, port] : decoded->interfaces) {
    if (std::max({inputs_.size(), outputs_.size(), indexed_.size()}) >= kMaxInterfaces) break;
    inputs_[{source, index}] = {id, port};
    outputs_[{id, index}] = port;
    indexed_.emplace(id, port);
  }
  for (const sflow::Sample& sample : decoded->samples) {
    if (Stamper::instance_in(sample.frame)) continue;
    if (const std::string obstacle = judge(source, sample); !obstacle.empty()) counts.skip(obstacle);
  }
  tell_if_all_unmapped();
}

}  // namespace flowproof
