// Asks ovs-vswitchd, about once a second, what its database does not tell or tells late. The questions are traces,
// which change nothing. They have a thread of their own, as a busy switch can take seconds to answer.
#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

#include "host/describe_bridges.h"

namespace flowproof::host {

// Whether table misses go to a controller. A passing ovs-ofctl speaks OpenFlow 1.0, and makes it so for a moment.
class MissVerdict {
 public:
  // Null if the look told nothing.
  void add_look(std::optional<bool> goes_to_controller);
  std::optional<bool> value() const { return value_; }

 private:
  std::optional<bool> value_;
  unsigned looks_without_a_no_ = 0;
};

class SwitchQuestions {
 public:
  struct Subject {
    std::string bridge;
    bool asks_misses = false;
    bool asks_fail_open = false;
    bool is_connected = false;  // a change is a reason to ask at once
    bool operator==(const Subject&) const = default;
  };

  // `on_change` is called on that thread, when answers() has changed.
  explicit SwitchQuestions(std::function<void()> on_change);

  void ask_about(const std::string& control_socket, std::vector<Subject> subjects);
  // Until the latest subjects have all been asked about, or `patience` has passed.
  void await_answers(Duration patience);
  std::map<std::string, BridgeAnswers> answers() const;

 private:
  void run(const std::stop_token& stop);

  std::function<void()> on_change_;
  mutable std::mutex mutex_;
  std::condition_variable_any changed_;
  std::string control_socket_;
  std::vector<Subject> subjects_;
  uint64_t asked_version_ = 0;
  uint64_t answered_version_ = 0;
  std::map<std::string, BridgeAnswers> answers_;
  std::jthread thread_;
};

}  // namespace flowproof::host
