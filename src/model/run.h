// What a pipeline did with one packet.
#pragma once

#include <boost/container/small_vector.hpp>
#include <string_view>
#include <vector>

#include "model/rule.h"

namespace flowproof {

// Why a run's outcome cannot be trusted. The run stops where a doubt arises.
struct Doubt {
  enum class Kind : uint8_t {
    kUnsupported,  // `what` names the action or field
    kAmbiguous,    // `rule` and `rival` match at equal priority and act differently
    kState,        // it depends on what earlier packets left behind
    kMalformed,    // the rules take the packet for something that it is not
    kAbandoned,    // a search lost interest
  };
  Kind kind = Kind::kUnsupported;
  std::string_view what;
  const Rule* rule = nullptr;
  const Rule* rival = nullptr;
};

template <class HeaderType>
struct BasicEmission {
  // port::kNormal stands for "wherever the switch has learned that the destination is", and port::kNone for
  // "whatever `undefined_group` does".
  Port port = 0;
  HeaderType header;                               // only wire and tunnel fields; the input port is zero
  const action::Controller* controller = nullptr;  // if sent by that action, rather than by an output
  uint16_t max_length = UINT16_MAX;
  bool by_chance = false;  // sent by a bucket of a select group
  GroupId undefined_group = kAnyGroup;
};

struct Step {
  TableId table = 0;
  const Rule* rule = nullptr;  // null for a miss
};

// Indexes into a run's emissions.
using Selection = std::vector<uint32_t>;

// The part of a run that holds no header.
struct RunFacts {
  // With select groups: exactly one of these happens, on top of the emissions that are not by chance.
  std::vector<Selection> choices;
  boost::container::small_vector<Step, 4> steps;
  std::vector<GroupId> groups;
  std::optional<Doubt> doubt;

  bool commits_any = false;    // to the connection tracker
  bool learns = false;         // by `learn` or NORMAL
  bool reads_learned = false;  // looked in a table that the switch adds rules to by itself
  bool turned_back = false;    // an output was skipped, because the packet came in on that port
  bool metered = false;
  bool switch_specific = false;  // Open vSwitch does this, where the specification says otherwise

  bool took(const Rule* rule) const {
    return std::ranges::any_of(steps, [&](const Step& step) { return step.rule == rule; });
  }
};

template <class HeaderType>
struct BasicRun : RunFacts {
  struct Commit {
    uint16_t zone = 0;
    bool translated = false;
    HeaderType header;
  };

  boost::container::small_vector<BasicEmission<HeaderType>, 1> emissions;
  std::vector<Commit> commits;
};

using Emission = BasicEmission<Header>;
using Run = BasicRun<Header>;

struct Lookup {
  const Rule* rule = nullptr;
  const Rule* rival = nullptr;  // another winner with other actions, which makes the result undefined
  bool abandoned = false;
};

}  // namespace flowproof
