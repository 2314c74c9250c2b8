#include "model/learned_rule.h"

#include <fmt/core.h>

namespace flowproof {
namespace {

Match bits_for(const action::LearnClause& clause, const Header& header) {
  if (!clause.from) return clause.constant;
  Header placed;
  placed.copy(clause.to.part(0, clause.from->width), header, *clause.from);
  Match bits;
  for_each_piece(clause.to, [&](Slice piece, unsigned) { bits.set(piece, placed.get(piece)); });
  return bits;
}

// An output clause has its value in the first bits of a header. One that is no port adds no action.
std::optional<Port> port_for(const action::LearnClause& clause, const Match& bits) {
  const uint64_t value = bits.in_word(0).value;
  const bool is_wide =
      std::ranges::any_of(bits.terms(), [](const Term& term) { return term.word > 0 && term.value != 0; });
  if (is_wide || value > UINT16_MAX) return std::nullopt;
  const auto number = static_cast<Port>(value);
  if (number < port::kFirstReserved) return number;
  // In OpenFlow 1.1's input port, the reserved ones have more than 16 bits.
  if (clause.from && clause.from->width < clause.to.width) return std::nullopt;
  constexpr std::array kAllowed{port::kInPort, port::kFlood, port::kAll, port::kLocal};
  return std::ranges::count(kAllowed, number) != 0 ? std::optional(number) : std::nullopt;
}

}  // namespace

SharedRule learned_rule(const action::Learn& learn, const Header& header) {
  if (!learn.clauses) return nullptr;
  Rule rule{.priority = learn.priority, .table = learn.table};
  ActionList actions;
  std::string text = "learned";
  for (const action::LearnClause& clause : *learn.clauses) {
    Match bits = bits_for(clause, header);
    if (clause.use == action::LearnClause::Use::kMatch) {
      rule.match.set(bits);
    } else if (clause.use == action::LearnClause::Use::kLoad) {
      for (const Term& term : bits.terms()) text += fmt::format(",load:{}:{:x}/{:x}", term.word, term.value, term.mask);
      actions.push_back({action::Write{std::move(bits)}});
    } else if (const std::optional<Port> port = port_for(clause, bits)) {
      text += fmt::format(",output:{}", *port);
      actions.push_back({action::Output{*port}});
    }
  }
  rule.actions = std::make_shared<const Actions>(std::move(actions), std::move(text));
  return std::make_shared<const Rule>(std::move(rule));
}

}  // namespace flowproof
