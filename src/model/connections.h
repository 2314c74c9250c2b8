// A connection tracker, as Open vSwitch has one in user space. Where the kernel's would answer otherwise, or the answer
// is a matter of chance, it gives a doubt. Nothing expires, and TCP goes only as far as an open connection.
#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "model/action.h"
#include "model/tuple.h"

namespace flowproof {

namespace ct {
constexpr uint8_t kEstablished = 0x02;
constexpr uint8_t kRelated = 0x04;
constexpr uint8_t kReply = 0x08;
constexpr uint8_t kInvalid = 0x10;
}  // namespace ct

// nat(src) without an address changes a packet only to avoid a clash. An empty write in `on_commit` tells it from a
// bare `nat`.
void keep_source(action::Conntrack& track);
bool keeps_source(const action::Conntrack& track);

// Packets with a ct_state that no tracker gives them, in the kernel or in user space, whatever went before.
// `with_helpers`: some ct action has `alg`, so that one connection can be related to another.
std::span<const Match> impossible_tracker_answers(bool with_helpers);

// One packet's meeting with the tracker.
struct Visit {
  uint16_t zone = 0;
  uint8_t state = 0;
  bool opened = false;   // a connection was committed
  bool altered = false;  // a translation, a mark or a label was stored, or a connection ended
  uint32_t step = 0;     // how many lookups came before it
  Tuple came;            // for an ICMP error, that of an answer to what it quotes
  Tuple left;            // after NAT
};

// What travels with a packet in the datapath, and no rule can read.
struct Tracking {
  std::optional<Tuple> quoted;
  uint64_t visits = 0;      // a bit for each visit of this copy of the packet
  int last_visit = -1;      // unless ct_clear came after it
  int connection = -1;      // of that visit
  uint8_t vague_state = 0;  // bits of ct_state that only user space sets
  bool translated = false;  // by that connection
};

struct TrackedHeader : Header {
  Tracking tracking;
};

class Connections {
 public:
  // Runs a ct action. `marked` holds the mark and label that it stores. `visits` are those of this packet and its
  // copies so far, and get one more. Returns why the answer is not certain, or nothing.
  std::string_view track(const action::Conntrack& action, uint16_t zone, const Header& marked, TrackedHeader& packet,
                         std::vector<Visit>& visits);

  bool operator==(const Connections&) const = default;

 private:
  enum class Nat : uint8_t {
    kNone,
    kSource,
    kDestination,
    kUnknown,  // committed with a bare `nat`: user space then expects replies that never come
  };
  struct Connection {
    uint16_t zone = 0;
    Tuple original;
    Tuple reply;
    Nat nat = Nat::kNone;
    bool answered = false;
    bool midstream = false;  // TCP that began without a SYN
    bool ended = false;
    std::array<uint64_t, 3> marks{};  // the mark, and the halves of the label

    bool operator==(const Connection&) const = default;
  };
  class Meeting;

  std::vector<Connection> connections_;
};

}  // namespace flowproof
