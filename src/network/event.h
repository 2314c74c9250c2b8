// What the monitor tells the operator.
#pragma once

#include <nlohmann/json.hpp>

#include "probe/fate.h"

namespace flowproof {

using Json = nlohmann::ordered_json;

// Whoever gives an event its id and time leaves its line of JSON here, for those who show it again.
using PublishedLine = std::shared_ptr<std::string>;

struct Event {
  std::string name;
  Json fields;
  std::string summary;  // one line for people; empty for routine events
  PublishedLine line;   // may be null
};

// "table", "priority", "match", "actions" and "cookie"; and "line", if it came from a file.
Json to_json(const Rule& rule);
Json to_json(const Fate& fate);
Json probe_json(const Header& packet);
// "to port 2", "nowhere".
std::string to_text(const Fate& fate, const Header& sent);
std::string to_text(const Rule& rule);

// For text from outside: nesting is bounded, since copying and printing recurse. Throws Error.
Json parse_json(std::string_view text);
// One line. Bytes that are not UTF-8 become U+FFFD.
std::string dump_json(const Json& json);

}  // namespace flowproof
