#include "update/update_options.h"

#include <nlohmann/json.hpp>

#include "base/error.h"
#include "base/text.h"

namespace flowproof {
namespace {

using schedule::Json;

double number_within(const Json& value, double least, double most) {
  if (!value.is_number() || value.get<double>() < least || value.get<double>() > most)
    throw Error(fmt::format("must be a number from {} to {}", least, most));
  return value.get<double>();
}

std::string text_of(const Json& value) {
  if (!value.is_string()) throw Error("must be a string");
  return value.get<std::string>();
}

bool flag_of(const Json& value) {
  if (!value.is_boolean()) throw Error("must be true or false");
  return value.get<bool>();
}

void set_option(UpdateOptions& options, const std::string& key, const Json& value) {
  if (key == "scheduler") {
    options.policy.discipline = schedule::parse_discipline(text_of(value));
  } else if (key == "order") {
    options.policy.ordering = schedule::parse_ordering(text_of(value));
  } else if (key == "depth_guard") {
    options.policy.guards_depth = flag_of(value);
  } else if (key == "overhead_percent") {
    options.policy.overhead_percent = number_within(value, 0, 1e4);
  } else if (key == "confirm") {
    if (value != "probe" && value != "barrier") throw Error("must be probe or barrier");
    options.trusts_barriers = value == "barrier";
  } else if (key == "drain_ms") {
    options.drain_ms = number_within(value, 0, 3.6e6);
  } else if (key == "timeout") {
    options.timeout = number_within(value, 0.1, 86400);
  } else if (key == "id") {
    constexpr size_t kLongestId = 64;
    options.id = text_of(value);
    const auto is_plain = [](unsigned char c) { return std::isalnum(c) != 0 || c == '-' || c == '_'; };
    if (options.id.size() > kLongestId || !std::ranges::all_of(options.id, is_plain))
      throw Error(fmt::format("must be up to {} letters, digits, dashes or underscores", kLongestId));
  } else if (key == "records") {
    options.keeps_records = flag_of(value);
  } else if (key == "done") {
    if (!value.is_array()) throw Error("must be a list");
    for (const Json& one : value) {
      const auto place = static_cast<size_t>(number_within(one, 0, schedule::kMaxOperations));
      options.done.resize(std::max(options.done.size(), place + 1));
      options.done[place] = true;
    }
  } else {
    throw Error("there is no such option");
  }
}

}  // namespace

Json to_json(const UpdateOptions& options) {
  Json json{{"scheduler", schedule::kDisciplineNames[static_cast<size_t>(options.policy.discipline)]},
            {"order", schedule::kOrderingNames[static_cast<size_t>(options.policy.ordering)]},
            {"depth_guard", options.policy.guards_depth},
            {"overhead_percent", options.policy.overhead_percent},
            {"confirm", options.trusts_barriers ? "barrier" : "probe"},
            {"drain_ms", options.drain_ms},
            {"timeout", options.timeout},
            {"id", options.id},
            {"records", options.keeps_records}};
  for (size_t place = 0; place < options.done.size(); ++place) {
    if (options.done[place]) json["done"].push_back(place);
  }
  return json;
}

UpdateOptions parse_update_options(const Json& json) {
  if (!json.is_object()) throw Error("\"options\" must be an object");
  UpdateOptions options;
  for (auto item = json.begin(); item != json.end(); ++item) {
    try {
      set_option(options, item.key(), *item);
    } catch (const Error& error) {
      throw Error(fmt::format("/options/{}: {}", printable(item.key()), error.what()));
    }
  }
  return options;
}

}  // namespace flowproof
