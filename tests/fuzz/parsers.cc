// Feeds bytes to one of our own parsers, which FLOWPROOF_PARSER names. Each may refuse them with an Error, and must
// otherwise give something that its users can work with.
#include <cstdlib>

#include "base/text.h"
#include "cli/config_file.h"
#include "host/port_list.h"
#include "inspect/cache_verdict.h"
#include "inspect/saved_network.h"
#include "inspect/sflow.h"
#include "model/frame.h"
#include "model/frame_lengths.h"
#include "paths/tag.h"
#include "service/monitor.h"
#include "support/tables.h"
#include "web/query.h"

namespace flowproof {
namespace {

Input input_of(ByteView bytes) { return decode_input("input", std::string(bytes.begin(), bytes.end())); }

void read_datapath(ByteView bytes) {
  const std::string text(bytes.begin(), bytes.end());
  Pipeline pipeline;
  testing::fill(pipeline, {"ip,actions=dec_ttl,output:2"});
  parse_bridges(text);
  for (const DatapathFlow& flow : parse_datapath_flows(text))
    judge_entry(pipeline, {.ports = {{flow.in_port, 1}, {2, 2}}}, flow);
}

void read_cluster_message(ByteView bytes) {
  Monitor monitor({}, {.instance = 1, .clustered = true});
  const Time now = Time() + std::chrono::hours(1);
  monitor.step({}, now);
  for (const ClusterMessage& own : monitor.cluster()->take_outbox()) monitor.cluster()->take(own);
  const std::string text(bytes.begin(), bytes.end());
  for (const std::string_view line : split(text, "\n")) {
    monitor.cluster()->take({.body = Bytes(line.begin(), line.end())});
    monitor.step({}, now);
  }
  for (const auto kind : {ClusterMessage::Kind::kInject, ClusterMessage::Kind::kCaught})
    monitor.cluster()->take({.kind = kind, .body = Bytes(bytes.begin(), bytes.end())});
  monitor.step({}, now + std::chrono::minutes(11));
}

const std::map<std::string_view, void (*)(ByteView)> kParsers{
    {"cluster", read_cluster_message},
    {"config", [](ByteView bytes) { cli::parse_settings(input_of(bytes)); }},
    {"datapath", read_datapath},
    {"dump", [](ByteView bytes) { openflow::read_dump(input_of(bytes)); }},
    {"frame", [](ByteView bytes) { static_cast<void>(parse_frame(bytes) && has_sound_lengths(bytes, bytes.size())); }},
    {"ports", [](ByteView bytes) { tagger::parse_port_list(input_of(bytes)); }},
    {"query", [](ByteView bytes) { web::Query(std::string(bytes.begin(), bytes.end())).number("limit", 0); }},
    {"report", [](ByteView bytes) { static_cast<void>(decode_report(bytes) && has_whole_header(bytes)); }},
    {"sflow", [](ByteView bytes) { sflow::decode(bytes); }},
    {"topology", [](ByteView bytes) { parse_topology(input_of(bytes)); }}};

}  // namespace
}  // namespace flowproof

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer chooses the name
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const char* const kName = std::getenv("FLOWPROOF_PARSER");
  try {
    flowproof::kParsers.at(kName != nullptr ? kName : "sflow")({data, size});
  } catch (const flowproof::Error&) {
    return 0;
  }
  return 0;
}
