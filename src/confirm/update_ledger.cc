#include "confirm/update_ledger.h"

namespace flowproof {

void Ledger::calibrate(bool with_markers) {
  if (with_markers) try_markers();
  if (!round_trip_ && !is_timing_) time_barrier();
}

void Ledger::time_barrier() {
  is_timing_ = true;
  network_.request(*at_.connection, openflow::encode_barrier_request(at_.dialect.version),
                   [this, sent = network_.now](ByteView reply, bool /*last*/) {
                     is_timing_ = false;
                     if (!reply.empty())
                       round_trip_ = std::min(network_.now - sent, round_trip_.value_or(Duration::max()));
                   });
}

void Ledger::try_markers() {
  if (marker_.is_out() || !marker_.can_be_sent() || marker_.times_seen() >= kCalibration) return;
  time_barrier();
  marker_.send([this] { try_markers(); });
}

Ledger::Entry* Ledger::find(uint64_t ticket) {
  const auto found = entries_.find(ticket);
  return found == entries_.end() ? nullptr : &found->second;
}

void Ledger::enter(const Origin& origin, int64_t growth, bool changes_forwarding) {
  entries_[origin.ticket.number] = {.origin = origin, .growth = growth, .changes_forwarding = changes_forwarding};
  unacknowledged_.insert(origin.ticket.number);
  untaken_growth_ += growth;
}

std::optional<uint64_t> Ledger::sequence_of(const Ticket& ticket) {
  const Entry* entry = find(ticket.number);
  return entry != nullptr ? std::optional(entry->origin.sequence) : std::nullopt;
}

void Ledger::take(Entry& entry) {
  if (std::exchange(entry.is_taken, true)) return;
  untaken_growth_ -= entry.growth;
  receipts_.push_back({Receipt::Kind::kTaken, entry.origin.ticket.number});
}

void Ledger::end(Entry& entry, Receipt::Kind how, std::string error) {
  const uint64_t ticket = entry.origin.ticket.number;
  if (!entry.is_taken) untaken_growth_ -= entry.growth;
  receipts_.push_back({how, ticket, std::move(error)});
  for (std::set<uint64_t>* tickets : {&unacknowledged_, &unwitnessed_, &closed_}) tickets->erase(ticket);
  entries_.erase(ticket);
}

void Ledger::note_acknowledged(ConnectionId connection, uint64_t sequence) {
  for (auto ticket = unacknowledged_.begin(); ticket != unacknowledged_.end();) {
    Entry& entry = entries_.at(*ticket++);
    if (entry.origin.connection != connection) continue;
    if (entry.origin.sequence > sequence) break;
    last_acknowledged_ = entry.origin.ticket.number;
    unacknowledged_.erase(last_acknowledged_);
    entry.acknowledged = network_.now;
    network_.wake_at(network_.now);
    if (entry.origin.ticket.trusts_barrier) {
      end(entry, Receipt::Kind::kAcknowledged);
      continue;
    }
    if (!marker_.answers_early() || !marker_.can_be_sent()) {
      take(entry);
    }
    if (is_slow_and_honest()) {
      note_passed(last_acknowledged_);
      ++trusted_since_marker_;
    }
  }
}

void Ledger::note_refused(const Ticket& ticket, std::string error) {
  if (Entry* entry = find(ticket.number)) end(*entry, Receipt::Kind::kRefused, std::move(error));
}

void Ledger::note_proved(const Ticket& ticket) {
  Entry* entry = find(ticket.number);
  if (entry == nullptr) {
    // Probes go on after a change has ended as unconfirmed, and its sender may still be waiting.
    if (ticket.number != 0) receipts_.push_back({Receipt::Kind::kProved, ticket.number});
    return;
  }
  entry->has_proof = true;
  // A rule that was there already says nothing of the switch's progress.
  if (entry->changes_forwarding) note_passed(ticket.number);
}

void Ledger::note_unprovable(const Ticket& ticket) {
  Entry* entry = find(ticket.number);
  if (entry == nullptr) return;
  entry->is_unprovable = true;
  if (!entry->passed && !ticket.trusts_barrier) unwitnessed_.insert(ticket.number);
}

void Ledger::note_unconfirmed(const Ticket& ticket) {
  if (Entry* entry = find(ticket.number)) end(*entry, Receipt::Kind::kUnconfirmed);
}

void Ledger::note_closed(const Ticket& ticket) {
  Entry* entry = find(ticket.number);
  if (entry == nullptr || ticket.trusts_barrier) return;
  if (entry->has_proof && !entry->is_unprovable) return end(*entry, Receipt::Kind::kProved);
  note_unprovable(ticket);
  closed_.insert(ticket.number);
}

void Ledger::note_passed(uint64_t ticket) {
  for (auto entry = entries_.upper_bound(last_passed_); entry != entries_.end() && entry->first <= ticket; ++entry) {
    entry->second.passed = network_.now;
    unwitnessed_.erase(entry->first);
    if (marker_.answers_early()) take(entry->second);
  }
  last_passed_ = std::max(last_passed_, ticket);
}

void Ledger::forget(ConnectionId connection) {
  const size_t told = receipts_.size();
  for (auto next = entries_.begin(); next != entries_.end();) {
    Entry& entry = (next++)->second;
    if (entry.origin.connection == connection) end(entry, Receipt::Kind::kUnconfirmed);
  }
  // Whoever sent them sees that the connection has changed, and may send them again.
  receipts_.resize(told);
}

// A switch that is quick may look honest only because we looked too late. One whose barriers take their time cannot.
bool Ledger::is_slow_and_honest() const {
  constexpr std::chrono::microseconds kSlow(1500);
  return marker_.times_seen() >= kCalibration && !marker_.answers_early() &&
         marker_.quickest_barrier() > (2 * round_trip()) + kSlow;
}

// A marker takes a turn of the switch's own, so it is sent only when no change under way may do in its place.
bool Ledger::needs_marker() const {
  constexpr size_t kMostWaiting = 16;
  constexpr size_t kMostTrusted = 64;
  if (trusted_since_marker_ >= kMostTrusted) return true;
  if (unwitnessed_.empty() || *unwitnessed_.begin() > last_acknowledged_) return false;
  if (unwitnessed_.size() >= kMostWaiting + unacknowledged_.size()) return true;
  return std::none_of(entries_.upper_bound(*unwitnessed_.begin()), entries_.end(), [](const auto& later) {
    return !later.second.acknowledged || (!later.second.is_unprovable && later.second.changes_forwarding);
  });
}

std::optional<Time> Ledger::safe_at(const Entry& entry) const {
  if (!entry.acknowledged) return std::nullopt;
  if (entry.passed) {
    // A switch that is early may also be out of order, by about as much as it is late.
    const Duration disorder = marker_.answers_early() ? at_.lag.worst() : Duration::zero();
    return *entry.passed + disorder + (at_.is_open_vswitch ? kCacheLag : Duration::zero());
  }
  if (marker_.can_be_sent()) return std::nullopt;
  return *entry.acknowledged + std::max(network_.options.settle / 2, 2 * at_.lag.worst());
}

void Ledger::tick() {
  marker_.tick();
  if (!marker_.is_out() && marker_.can_be_sent() && needs_marker()) {
    trusted_since_marker_ = 0;
    marker_.send([this, behind = last_acknowledged_] { note_passed(behind); });
  }
  while (!closed_.empty()) {
    Entry& entry = entries_.at(*closed_.begin());
    const std::optional<Time> due = safe_at(entry);
    if (!due || !network_.is_due(*due)) break;
    end(entry, Receipt::Kind::kAssumed);
  }
}

}  // namespace flowproof
