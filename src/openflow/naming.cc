#include "openflow/naming.h"

#include <set>

#include "base/text.h"

namespace flowproof::openflow {
namespace {

constexpr auto kNotFound = std::string_view::npos;

// The quoted or bare word at the start of `text`.
std::string word_at(std::string_view text) {
  if (!text.starts_with('"')) return std::string(text.substr(0, text.find_first_of(",() \t:")));
  std::string word;
  for (size_t i = 1; i < text.size() && text[i] != '"'; ++i)
    word += text[i] == '\\' && i + 1 < text.size() ? text[++i] : text[i];
  return word;
}

// Calls visit(rest) with the text after each `key` that starts a word.
template <class Visit>
void after_each(std::string_view text, std::string_view key, const Visit& visit) {
  for (size_t at = text.find(key); at != kNotFound; at = text.find(key, at + 1)) {
    if (at == 0 || std::string_view(",( \t=").find(text[at - 1]) != kNotFound) visit(text.substr(at + key.size()));
  }
}

bool is_numeric(std::string_view word) {
  return word.empty() || word.starts_with("0x") || word.find_first_not_of("-0123456789./") == kNotFound;
}

class Namer {
 public:
  explicit Namer(const Listing& listing) : ports_(listing.port_names) {
    for (const auto& [number, name] : ports_) port_words_.insert(name);
    for (const Statement& flow : listing.flows) scan(tidy_statement(flow.text), true);
    for (const Statement& group : listing.groups) scan(tidy_statement(group.text), false);
  }

  Names names() {
    Port next = 1;
    for (const std::string& name : new_ports_) {
      while (ports_.contains(next) || port_numbers_.contains(next)) ++next;
      if (next < port::kFirstReserved) ports_[next] = name;
    }
    return {std::move(ports_), number_tables()};
  }

 private:
  void note_port(std::string_view rest) {
    const std::string word = word_at(rest);
    if (!rest.starts_with('"') && is_numeric(word)) {
      port_numbers_.insert(parse_number(word).value_or(0));
    } else if (rest.starts_with('"') ||
               (word.find_first_of("[=") == kNotFound && !is_field_name(word) && !is_reserved_port_name(word) &&
                !word.starts_with("NXM_") && !word.starts_with("OXM_"))) {
      if (port_words_.insert(word).second) new_ports_.push_back(word);
    }
  }

  void scan(std::string_view text, bool is_flow) {
    for (const char* key : {"in_port=", "output:", "output=", "output(port=", "actset_output=", "watch_port:",
                            "watch_port=", "enqueue:", "enqueue(", "resubmit:", "resubmit("}) {
      after_each(text, key, [&](std::string_view rest) { note_port(rest); });
    }
    const size_t actions = text.find("actions=");
    std::string own = "0";
    if (is_flow) {
      after_each(text.substr(0, actions), "table=", [&](std::string_view rest) { own = word_at(rest); });
      if (std::ranges::find(with_rules_, own) == with_rules_.end() && with_rules_.size() < kAllTables) {
        with_rules_.push_back(own);
      }
    }
    if (actions == kNotFound) return;
    const std::string_view program = text.substr(actions);
    after_each(program, "goto_table:", [&](std::string_view rest) { jumps_into_[word_at(rest)].insert(own); });
    after_each(program, "table=", [&](std::string_view rest) { jumps_into_[word_at(rest)]; });
    after_each(program, "resubmit(", [&](std::string_view rest) {
      const size_t comma = rest.find_first_of(",)");
      if (comma != kNotFound && rest[comma] == ',') jumps_into_[word_at(rest.substr(comma + 1))];
    });
  }

  // A dump lists tables in their true order, so we keep the file's order wherever goto_table lets us.
  std::map<TableId, std::string> number_tables() {
    std::set<uint64_t> taken;
    for (const std::string& word : with_rules_) taken.insert(parse_number(word).value_or(kAllTables));
    for (const auto& [word, sources] : jumps_into_) taken.insert(parse_number(word).value_or(kAllTables));
    std::map<TableId, std::string> tables;
    const auto give = [&](uint64_t number, const std::string& name) {
      if (number < kAllTables - 1 && taken.insert(number).second) tables[static_cast<TableId>(number)] = name;
    };
    uint64_t next = 0;
    for (std::vector<std::string> waiting = with_rules_; !waiting.empty();) {
      auto ready = std::ranges::find_if(waiting, [&](const std::string& word) {
        const std::set<std::string>& sources = jumps_into_[word];
        return std::ranges::none_of(waiting, [&](const std::string& other) { return sources.contains(other); });
      });
      if (ready == waiting.end()) ready = waiting.begin();
      if (is_numeric(*ready)) {
        next = parse_number(*ready).value_or(next);
      } else {
        while (taken.contains(next)) ++next;
        give(next, *ready);
      }
      waiting.erase(ready);
    }
    uint64_t last = kAllTables - 2;
    for (const auto& [word, sources] : jumps_into_) {
      if (is_numeric(word) || std::ranges::find(with_rules_, word) != with_rules_.end()) continue;
      while (last > 0 && taken.contains(last)) --last;
      give(last, word);
    }
    return tables;
  }

  std::map<Port, std::string> ports_;
  std::set<std::string> port_words_;
  std::vector<std::string> new_ports_;
  std::set<uint64_t> port_numbers_;
  std::vector<std::string> with_rules_;                      // in order of appearance
  std::map<std::string, std::set<std::string>> jumps_into_;  // every table named in an action
};

}  // namespace

Names infer_names(const Listing& listing) { return Namer(listing).names(); }

}  // namespace flowproof::openflow
