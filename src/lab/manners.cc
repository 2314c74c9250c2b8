#include "lab/manners.h"

#include <charconv>
#include <functional>
#include <map>

#include "base/error.h"
#include "base/text.h"

namespace flowproof::lab {

void set_manners(Manners& manners, std::string_view list) {
  const std::map<std::string_view, bool*> flags{{"early-barrier", &manners.early_barrier},
                                                {"reorder", &manners.reorders},
                                                {"refuse-barriers", &manners.refuses_barriers},
                                                {"ignore-priorities", &manners.ignores_priorities}};
  const std::map<std::string_view, std::function<void(double)>> settings{
      {"late", [&](double ms) { manners.late = from_seconds(ms / 1000); }},
      {"batch-replies", [&](double ms) { manners.batched_replies = from_seconds(ms / 1000); }},
      {"rule-rate", [&](double rate) { manners.rule_rate = rate; }},
      {"packet-in-rate", [&](double rate) { manners.packet_in_rate = rate; }},
      {"loss", [&](double share) { manners.loss = share; }},
      {"table-size", [&](double size) { manners.table_size = static_cast<size_t>(size); }}};
  for (const std::string_view item : split(list, ",")) {
    const size_t equals = item.find('=');
    const std::string_view name = item.substr(0, equals);
    const std::string_view text = equals == std::string_view::npos ? "" : item.substr(equals + 1);
    double value = -1;
    const bool is_number = !text.empty() && std::from_chars(text.begin(), text.end(), value).ptr == text.end() &&
                           value >= 0 && value <= 1e7;
    if (item == "none") {
      manners = {};
    } else if (flags.contains(item)) {
      *flags.at(item) = true;
    } else if (settings.contains(name) && is_number) {
      settings.at(name)(value);
    } else {
      throw Error(
          fmt::format("\"{}\" is not a manner: use late=MS, rule-rate=N, early-barrier, reorder, batch-replies=MS, "
                      "refuse-barriers, "
                      "packet-in-rate=N, loss=SHARE, table-size=N, ignore-priorities or none",
                      printable(item)));
    }
  }
}

}  // namespace flowproof::lab
