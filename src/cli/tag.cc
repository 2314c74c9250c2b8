#include <fmt/core.h>

#include "base/text.h"
#include "cli/path_commands.h"
#include "host/tagger.h"
#include "io/log.h"
#include "io/loop.h"

namespace flowproof::cli {

int run_tag(const TagOptions& options) {
  tagger::TaggerOptions tagging{.ports = tagger::parse_port_list(read_input(options.ports)),
                                .collector = parse_endpoint(options.reports),
                                .filter_bits = options.bits,
                                .hop_limit = options.hop_limit,
                                .interval = from_seconds(options.interval)};
  if (!options.secret_file.empty()) tagging.secret = trim(read_input(options.secret_file).text);
  Loop loop;
  loop.on_stop_signal([&] { loop.stop(); });
  const tagger::Tagger tagger(tagging);
  log_info(fmt::format("tagging on {}", count_of(tagging.ports.size(), "port")));
  loop.run();
  return kNothingFound;
}

}  // namespace flowproof::cli
