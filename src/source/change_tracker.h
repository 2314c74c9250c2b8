// Whoever follows relayed changes into the data plane. Barrier replies wait for its word.
#pragma once

#include "network/network.h"

namespace flowproof {

class ChangeTracker {
 public:
  ChangeTracker() = default;
  ChangeTracker(const ChangeTracker&) = delete;
  ChangeTracker& operator=(const ChangeTracker&) = delete;
  virtual ~ChangeTracker() = default;

  // The delta is in the pipeline already. If it is `gated`, the switch does not have it yet, and false means that it
  // would spoil the only probes of an earlier change: take it back, and offer it again later.
  virtual bool admit(const Delta& delta, const Origin& origin, bool gated) = 0;
  // After admit(), for a message with a ticket.
  virtual void enter(const Origin& origin, int64_t growth, bool changes_forwarding) = 0;
  virtual void note_forwarded(ConnectionId connection, uint64_t sequence) = 0;
  virtual void note_acknowledged(ConnectionId connection, uint64_t sequence) = 0;
  virtual void note_refused(const Ticket& ticket, std::string error) = 0;
  // The changes of these unacknowledged messages are not as we thought.
  virtual void withdraw(ConnectionId connection, uint64_t first, uint64_t last) = 0;

  // The first message of which a change is not resolved; and the first that waits for its probe to be cached.
  virtual std::optional<uint64_t> first_open(ConnectionId connection) const = 0;
  virtual std::optional<uint64_t> first_warming(ConnectionId connection) const = 0;
  // Goes up whenever a change is resolved.
  virtual uint64_t progress() const = 0;
};

}  // namespace flowproof
