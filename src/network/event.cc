#include "network/event.h"

#include <fmt/format.h>

#include "base/error.h"
#include "model/frame.h"
#include "openflow/text.h"

namespace flowproof {

Json to_json(const Rule& rule) {
  Json json{{"table", rule.table},
            {"priority", rule.priority},
            {"match", openflow::match_text(rule)},
            {"actions", rule.actions->text},
            {"cookie", fmt::format("{:#x}", rule.cookie)}};
  if (rule.line != 0) json["line"] = rule.line;
  return json;
}

Json to_json(const Fate& fate) {
  Json json = Json::array();
  for (const Sighting& sighting : fate) {
    json.push_back({{"port", sighting.port}, {"packet", to_hex(compose_frame(sighting.packet()))}});
  }
  return json;
}

Json probe_json(const Header& packet) {
  return {{"in_port", packet.get(field::kInPort)},
          {"packet", to_hex(compose_frame(packet))},
          {"header", openflow::header_text(packet)}};
}

std::string to_text(const Fate& fate, const Header& sent) {
  std::vector<std::string> places;
  for (const Sighting& sighting : fate) {
    places.push_back((sighting.port == port::kController ? "the controller" : fmt::format("port {}", sighting.port)) +
                     (sighting.packet() == as_parsed(sent) ? "" : " (rewritten)"));
  }
  return places.empty() ? "nowhere" : fmt::format("to {}", fmt::join(places, " and "));
}

std::string to_text(const Rule& rule) {
  return fmt::format("{} actions={}", openflow::entry_text(rule), rule.actions->text);
}

Json parse_json(std::string_view text) {
  constexpr int kMaxDepth = 64;
  try {
    return Json::parse(text, [](int depth, Json::parse_event_t /*event*/, const Json& /*value*/) {
      if (depth > kMaxDepth) throw Error("the JSON is nested too deeply");
      return true;
    });
  } catch (const Json::exception& error) {
    throw Error(fmt::format("not JSON: {}", error.what()));
  }
}

std::string dump_json(const Json& json) { return json.dump(-1, ' ', false, Json::error_handler_t::replace); }

}  // namespace flowproof
