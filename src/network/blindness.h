// Why our model of a switch may be wrong as a whole. While it is, none of its rules is checked.
#pragma once

#include <cstdint>
#include <string_view>

namespace flowproof {

enum class Blindness : uint8_t {
  kNone,
  kFlowsUnread,
  kGroupsUnread,
  kRereading,
  kMissChanged,
  kAmbiguousError,
  kUndecodedChange,
  kOtherMonitor,
  kOtherInstance,
  kChangedElsewhere,
  kSharedAndDeaf,
};

constexpr std::string_view describe(Blindness blindness) {
  switch (blindness) {
    case Blindness::kNone: break;
    case Blindness::kFlowsUnread: return "the switch's flow tables could not be read";
    case Blindness::kGroupsUnread: return "the switch's groups could not be read";
    case Blindness::kRereading: return "its tables are being read again";
    case Blindness::kMissChanged: return "the controller changed what a table miss does";
    case Blindness::kAmbiguousError: return "an error that does not say which message it is for";
    case Blindness::kUndecodedChange: return "the switch accepted a change that we cannot decode";
    case Blindness::kOtherMonitor: return "another flowproof monitor has rules on it";
    case Blindness::kOtherInstance: return "another instance watches it";
    case Blindness::kChangedElsewhere: return "its controller has changed it through another instance";
    case Blindness::kSharedAndDeaf: return "it is connected to another instance too, which we cannot hear";
  }
  return {};
}

}  // namespace flowproof
