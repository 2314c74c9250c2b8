#include "openflow/transcript.h"

#include <algorithm>
#include <array>

#include "base/error.h"
#include "base/text.h"
#include "openflow/text.h"

namespace flowproof::openflow {
namespace {

constexpr auto kNotFound = std::string_view::npos;

bool contains(std::string_view text, std::string_view part) { return text.find(part) != kNotFound; }
bool is_among(std::string_view word, std::initializer_list<std::string_view> words) {
  return std::ranges::find(words, word) != words.end();
}
bool has_actions(std::string_view line) { return contains(line, "actions=") || contains(line, "action="); }
std::string_view first_word(std::string_view line) {
  return {line.begin(),
          std::ranges::find_if(line, [](char c) { return c == '=' || c == ',' || c == ' ' || c == '\t'; })};
}

// Drops what listings and quotations put before a line: "12. ", "12:", "12<tab>", "> ", "- ".
std::string_view without_margin(std::string_view line) {
  line = trim(line);
  while (line.starts_with("> ") || line.starts_with("- ") || line.starts_with("* ")) line = trim(line.substr(2));
  if (line.empty() || line[0] > '9') return line;
  const size_t digits = line.find_first_not_of("0123456789");
  if (digits == 0 || digits == kNotFound || !contains(".:) \t", line.substr(digits, 1))) return line;
  return trim(line.substr(digits + 1));
}

bool starts_like_a_dumped_flow(std::string_view line) {
  const std::string_view word = first_word(line);
  return line.size() > word.size() && line[word.size()] == '=' &&
         is_among(word, {"priority", "cookie", "table", "duration", "table_id", "n_packets", "actions", "idle_timeout",
                         "hard_timeout"});
}

bool starts_like_a_flow(std::string_view line) {
  const std::string_view word = first_word(line);
  const std::string_view next = line.substr(word.size(), 1);
  if (next == "=") return starts_like_a_dumped_flow(line) || is_field_name(word);
  if (is_among(word, {"add", "modify", "modify_strict", "delete", "delete_strict"})) return contains(line, "=");
  return next == "," && is_among(word, {"ip", "ipv6", "tcp", "tcp6", "udp", "udp6", "sctp", "sctp6", "icmp", "icmp6",
                                        "arp", "rarp", "mpls", "mplsm"});
}

bool is_group(std::string_view line) {
  // The other kind of line that starts so gives a group's statistics.
  return (line.starts_with("group_id=") || line.starts_with("add group_id=")) && !contains(line, "ref_count=");
}

class Scanner {
 public:
  explicit Scanner(const Input& input) : input_(input), lines_(split_lines(input.text)) { result_.listings.resize(1); }

  Transcript scan() {
    for (; at_ < lines_.size(); ++at_) {
      const auto number = static_cast<uint32_t>(at_ + 1);
      const std::string_view line = without_margin(lines_[at_]);
      if (line.empty()) continue;
      const bool group = is_group(line);
      if (group || is_flow(line)) {
        const std::string_view text = with_continuations(line, group);
        if (text.size() > kMaxLineBytes) throw Error(input_.name, number, "the line is longer than the limit of 1 MiB");
        (group ? listing().groups : listing().flows).push_back({.text = text, .line = number});
        about_flows_ = true;
      } else {
        ++result_.skipped_lines;
        note_context(line);
      }
    }
    if (!about_flows_ && first_stray_ != 0) throw Error(input_.name, first_stray_, "not a flow, and the file has none");
    auto& listings = result_.listings;
    const auto is_empty = [](const Listing& one) { return one.flows.empty() && one.groups.empty(); };
    if (std::ranges::all_of(listings, is_empty)) {
      listings.resize(1);
    } else {
      std::erase_if(listings, is_empty);
    }
    return std::move(result_);
  }

 private:
  Listing& listing() { return result_.listings[current_]; }

  static bool is_reply_header(std::string_view line) {
    return std::ranges::any_of(std::array{"OFPST_", "NXST_", "OFPT_", "NXT_"},
                               [&](const char* prefix) { return line.starts_with(prefix); });
  }
  // The words after the name of an Open vSwitch tool, if the line runs one. Mininet's `dpctl` counts.
  static std::optional<std::string_view> command_in(std::string_view line) {
    for (const std::string_view tool : {"ovs-ofctl", "ovs-appctl", "ovs-vsctl", "ovs-dpctl", "> dpctl", "ovn-"}) {
      const size_t at = line.find(tool);
      if (at != kNotFound && !contains(line.substr(0, at), "actions=")) return line.substr(at + tool.size());
    }
    return std::nullopt;
  }

  bool is_flow(std::string_view line) const {
    if (!in_other_output_ && (line.starts_with("priority=") || line.starts_with("cookie="))) return true;
    if (starts_like_a_dumped_flow(line)) return !in_other_output_ || has_actions(line);
    if (line.starts_with('#') || line.starts_with("//") || is_reply_header(line)) return false;
    if (starts_like_a_flow(line)) return !in_other_output_ || has_actions(line);
    // A flow with a typing error at its start must not pass for noise.
    return has_actions(line) && !command_in(line) && !line.starts_with("OpenFlow actions=");
  }

  std::string_view with_continuations(std::string_view line, bool group) {
    std::string* joined = nullptr;
    while (at_ + 1 < lines_.size() && line.size() <= kMaxLineBytes) {
      const std::string_view next = trim(lines_[at_ + 1]);
      const bool escaped = line.ends_with('\\');
      const bool wrapped = group ? next.starts_with("bucket=") : next.starts_with("actions=") && !has_actions(line);
      const bool dangling = line.ends_with(',') && !next.empty() && !is_group(next) &&
                            (has_actions(line) ? lines_[at_ + 1].starts_with(' ') && !is_flow(next) : !group);
      if (!escaped && !wrapped && !dangling) break;
      if (joined == nullptr) joined = &result_.joined.emplace_back(line);
      escaped ? joined->pop_back() : joined->push_back(' ');
      line = *joined += next;
      ++at_;
    }
    return line;
  }

  void note_context(std::string_view line) {
    if (is_reply_header(line)) {
      in_other_output_ = !contains(first_word(line), "ST_FLOW") && !line.starts_with("OFPST_GROUP_DESC");
      about_flows_ |= !in_other_output_;
    } else if (const auto arguments = command_in(line)) {
      note_command(split(*arguments, " \t"));
    } else if (line.starts_with("*** ")) {
      switch_to(first_word(line.substr(4)));  // Mininet's heading for each switch
    } else if (const size_t open = line.find('('), close = line.find("): addr:"); open < close && close != kNotFound) {
      const auto number = parse_number(line.substr(0, open));
      if (number && *number < port::kFirstReserved) {
        listing().port_names[static_cast<Port>(*number)] = line.substr(open + 1, close - open - 1);
      }
    } else if (first_stray_ == 0 && !line.starts_with('#') && !line.starts_with("//")) {
      first_stray_ = at_ + 1;
    }
  }

  void note_command(const std::vector<std::string_view>& words) {
    const auto verb = std::ranges::find_if(words, [](std::string_view word) {
      return is_among(word, {"dump-flows", "dump-groups", "bridge/dump-flows", "show", "dump-ports-desc"});
    });
    in_other_output_ = verb == words.end() || *verb == "show" || *verb == "dump-ports-desc";
    about_flows_ |= !in_other_output_;
    if (verb == words.end()) return;
    const auto name = std::find_if(verb + 1, words.end(), [](std::string_view word) {
      return !word.starts_with('-') && !word.starts_with("OpenFlow") && !word.starts_with("openflow");
    });
    if (name != words.end() && !contains("|>;&", name->substr(0, 1))) switch_to(*name);
  }

  void switch_to(std::string_view name) {
    constexpr size_t kMaxSwitches = 4096;
    auto& listings = result_.listings;
    if (listings.size() == 1 && listings[0].name.empty()) listings[0].name = name;
    current_ = std::ranges::find(listings, name, &Listing::name) - listings.begin();
    if (current_ == kMaxSwitches)
      throw Error(input_.name, at_ + 1, "more than the limit of 4,096 switches in one file");
    if (current_ == listings.size()) listings.push_back({.name = std::string(name)});
  }

  const Input& input_;
  std::vector<std::string_view> lines_;
  size_t at_ = 0;
  Transcript result_;
  size_t current_ = 0;
  bool in_other_output_ = false;  // of a command that lists something else, and may mention fields
  bool about_flows_ = false;
  size_t first_stray_ = 0;
};

}  // namespace

Transcript scan_transcript(const Input& input) { return Scanner(input).scan(); }

std::string tidy_statement(std::string_view text) {
  for (size_t hash = text.find('#'); hash != kNotFound; hash = text.find('#', hash + 1)) {
    if (std::ranges::count(text.substr(0, hash), '"') % 2 == 0) text = text.substr(0, hash);
  }
  std::string tidy(trim(text));
  if (tidy.ends_with('\\')) tidy.pop_back();
  if (tidy.starts_with("table_id=")) tidy.erase(5, 3);
  if (!tidy.starts_with("duration=") && !tidy.starts_with("table=")) return tidy;
  for (const std::string_view counter : {"n_offload_packets=", "n_offload_bytes="}) {
    if (const size_t at = tidy.find(counter); at != kNotFound) tidy.erase(at, tidy.find(',', at) - at);
  }
  // The hidden table's miss rule has a reason with no name.
  if (tidy.ends_with("controller(reason=)")) tidy.insert(tidy.size() - 1, "no_match");
  return tidy;
}

}  // namespace flowproof::openflow
