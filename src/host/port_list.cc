#include "host/port_list.h"

#include <set>

#include "base/datapath_id.h"
#include "base/error.h"
#include "base/text.h"
#include "model/topology.h"

namespace flowproof::tagger {
namespace {

Device device_of(std::string_view word) {
  const size_t slash = word.find('/');
  if (slash == std::string_view::npos) return {std::string(word)};
  return {std::string(word.substr(slash + 1)), std::string(word.substr(0, slash))};
}

}  // namespace

std::vector<TaggedPort> parse_port_list(const Input& input) {
  std::vector<TaggedPort> ports;
  std::set<std::pair<uint64_t, Port>> listed;
  size_t number = 0;
  for (const std::string_view line : split_lines(input.text)) {
    ++number;
    const std::vector<std::string_view> words = split(line.substr(0, line.find('#')), " \t");
    if (words.empty()) continue;
    const auto end = parse_switch_port(words[0]);
    const std::optional<uint64_t> id = end ? parse_datapath_id(end->first) : std::nullopt;
    if (!end || !id || words.size() < 3 || words.size() > 4 || (words[1] != "edge" && words[1] != "link"))
      throw Error(input.name, number, "expected DP_ID:PORT, edge or link, a device, and perhaps its peer");
    if (!listed.emplace(*id, end->second).second) throw Error(input.name, number, "this port is listed twice");
    ports.push_back({*id, end->second, words[1] == "edge", device_of(words[2])});
    if (words.size() == 4) ports.back().peer = device_of(words[3]);
  }
  if (ports.empty()) throw Error(input.name, 1, "no port is listed");
  return ports;
}

}  // namespace flowproof::tagger
