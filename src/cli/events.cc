// `flowproof events`.
#include <thread>

#include "base/error.h"
#include "base/text.h"
#include "cli/monitor_commands.h"
#include "cli/status_text.h"
#include "cli/terminal.h"
#include "io/loop.h"

namespace flowproof::cli {
namespace {

struct Cursor {
  uint64_t id = 0;
  uint64_t time = 0;
};

Cursor parse_since(const std::string& text) {
  static const std::map<char, uint64_t> kUnits{{'s', 1}, {'m', 60}, {'h', 3600}, {'d', 86400}};
  if (text.empty()) return {};
  // No monitor has had this many events.
  constexpr uint64_t kEarliestTime = 1'500'000'000;
  if (const std::optional<uint64_t> number = parse_number(text.substr(0, text.find('.')))) {
    if (*number >= kEarliestTime) return {.time = *number};
    if (text.find('.') == std::string::npos) return {.id = *number};
  }
  const std::optional<uint64_t> count = parse_number(text.substr(0, text.size() - 1));
  if (!count || !kUnits.contains(text.back()))
    throw Error(
        fmt::format("--since {}: expected an event id, seconds since 1970, or an age such as 15m", printable(text)));
  const double start = wall_clock_now() - (static_cast<double>(*count) * static_cast<double>(kUnits.at(text.back())));
  return {.time = static_cast<uint64_t>(std::max(0.0, start))};
}

// All that there is after the cursor, which is moved on.
Json fetch_events(const EventsOptions& options, Cursor& cursor) {
  Json events = Json::array();
  for (bool more = true; more;) {
    const std::string path =
        fmt::format("/api/v1/events?since={}&since_time={}&notable={}", cursor.id, cursor.time, options.all ? 0 : 1);
    const Json page = call_api(options.api, "GET", path, {});
    events.insert(events.end(), page.at("events").begin(), page.at("events").end());
    more = page.at("more");
    const uint64_t last = more ? events.back().at("event_id") : page.at("last_event_id");
    // A monitor that keeps no state counts from 1 again after a restart.
    cursor.id = last < cursor.id && options.follows ? 0 : last;
  }
  return events;
}

void print_events(const Json& events, bool json) {
  for (const Json& event : events)
    print(json ? dump_json(event) + "\n"
               : event_text(event.at("time"), event.at("event"), event.value("summary", dump_json(event))));
}

}  // namespace

int run_events(const EventsOptions& options) {
  Cursor cursor = parse_since(options.since);
  const Json earlier = fetch_events(options, cursor);
  if (options.json && !options.follows) {
    print(dump_json({{"events", earlier}, {"last_event_id", cursor.id}}) + "\n");
  } else {
    print_events(earlier, options.json);
  }
  for (bool failing = false; options.follows;) {
    std::this_thread::sleep_for(std::chrono::milliseconds(failing ? 1000 : 100));
    Json events = Json::array();
    try {
      events = fetch_events(options, cursor);
      failing = false;
    } catch (const Error& error) {
      if (!std::exchange(failing, true)) warn(fmt::format("{}; trying again", error.what()));
    }
    print_events(events, options.json);
  }
  return kNothingFound;
}

}  // namespace flowproof::cli
