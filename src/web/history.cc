#include "web/history.h"

#include <ranges>

namespace flowproof::web {
namespace {

constexpr int kEventVersion = 1;
constexpr size_t kMaxRoutine = 4096;

}  // namespace

History::History(std::vector<store::StoredEvent> earlier, uint64_t last_id, size_t max_events)
    : max_events_(max_events),
      last_id_(last_id),
      notable_(std::make_move_iterator(earlier.begin()), std::make_move_iterator(earlier.end())) {}

store::StoredEvent History::add(const Event& event, double time) {
  const std::scoped_lock lock(mutex_);
  std::string rest = event.fields.empty() ? "" : "," + dump_json(event.fields).substr(1);
  if (!rest.empty()) rest.pop_back();
  if (!event.summary.empty()) rest += R"(,"summary":)" + dump_json(event.summary);
  ++last_id_;
  store::StoredEvent stamped{last_id_, time,
                             fmt::format(R"({{"version":{},"event_id":{},"time":{:.6f},"event":"{}"{}}})",
                                         kEventVersion, last_id_, time, event.name, rest)};
  if (event.line) *event.line = stamped.line;
  if (event.name == "status") return stamped;
  auto& kept = is_notable(event) ? notable_ : routine_;
  kept.push_back(stamped);
  while (kept.size() > (is_notable(event) ? max_events_ : kMaxRoutine)) kept.pop_front();
  return stamped;
}

std::string History::events(const Selection& selection) {
  const std::scoped_lock lock(mutex_);
  std::vector<const store::StoredEvent*> chosen;
  for (const auto* kept : {&notable_, &routine_}) {
    if (kept == &routine_ && selection.notable_only) continue;
    const auto first = std::ranges::upper_bound(*kept, selection.after_id, {}, &store::StoredEvent::id);
    for (const store::StoredEvent& event : std::ranges::subrange(first, kept->end())) {
      if (event.time >= selection.after_time) chosen.push_back(&event);
    }
  }
  std::ranges::sort(chosen, {}, &store::StoredEvent::id);
  const size_t count = std::min(chosen.size(), selection.limit);
  std::string text = R"({"events":[)";
  for (const store::StoredEvent* event : std::span(chosen).subspan(selection.latest ? chosen.size() - count : 0, count))
    text += (text.ends_with('[') ? "" : ",") + event->line;
  return text + fmt::format(R"(],"more":{},"last_event_id":{}}})", count < chosen.size(), last_id_);
}

}  // namespace flowproof::web
