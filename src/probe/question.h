// What a search is asked, and what it answers.
#pragma once

#include <functional>
#include <string>

#include "model/interpreter.h"
#include "probe/vantage.h"

namespace flowproof {

// A packet that `rule` takes if the switch is as `present` supposes, and that fares otherwise if it is as `absent`
// does.
struct Probe {
  Header packet;
  Run present;
  Run absent;
  size_t vantage = 0;  // an index into the search's list
};

// Is there a packet that tells two states of a switch apart at this rule?
struct Question {
  const Rule* rule = nullptr;
  // Unset: the rule is missing, and that is the only difference. Then a "no" also comes with its cause.
  std::optional<Supposing> absent;
  Supposing present;
  Match within;  // the packet must also match this, when it comes to the rule's table
  // Other rules that the probe must not pass.
  std::function<bool(const Rule*)> shuns;
  // A last word on a probe that is otherwise good. A search that it refuses may miss probes.
  std::function<bool(const Probe&)> accepts;

  Supposing otherwise() const { return absent.value_or(Supposing{.without = {&rule, 1}}); }
};

enum class Verdict : uint8_t {
  kProvable,
  kShadowed,
  kRedundant,
  kUnreachable,
  kStateful,
  kUnsupported,
  kTimeout,
  kUnobservable,
};
constexpr size_t kVerdicts = 8;
std::string_view name_of(Verdict verdict);

struct SequenceProbe;

struct Finding {
  Verdict verdict = Verdict::kTimeout;
  std::optional<Probe> probe;
  std::vector<const Rule*> because;
  std::string reason;                             // for every verdict but provable
  std::shared_ptr<const SequenceProbe> sequence;  // for a stateful rule, if one was found: see probe/sequence.h
};

// "line 4", "lines 4, 9 and 12 more"; by priority for rules that came from no file.
std::string name_rules(RuleSpan rules);

// Runs a packet through the interpreter in both states. The probe is whole only if the result says that it is good.
struct Trial {
  bool good = false;
  bool hit = false;  // the rule took it
  Obstacle obstacle = Obstacle::kNone;
  Contrast contrast = Contrast::kSame;
  // Higher for a probe that tells more: it does not rely on a packet being turned back, enters at a preferred port,
  // and shows something, rather than nothing, when the rule is absent.
  int merit = 0;
  static constexpr int kSound = 12;
  static constexpr int kBest = 15;
};
Trial try_probe(const Pipeline& pipeline, const Question& question, const Vantage& vantage, Probe& probe);
// The same for a probe that has its present run already.
Trial try_absence(const Pipeline& pipeline, const Question& question, const Vantage& vantage, Probe& probe);
bool can_inject(const Header& packet, const Vantage& vantage);
// The part of that which judges finished runs.
Obstacle obstacle_for(const Question& question, const Run& run, const Vantage& vantage);
Obstacle obstacle_for_absence(const Question& question, const Run& run, const Vantage& vantage);

}  // namespace flowproof
