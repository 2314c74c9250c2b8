#include "host/switch_questions.h"

#include "base/error.h"
#include "io/exchange.h"

namespace flowproof::host {
namespace {

// Only a resumed lookup can begin in a table of our choice and still treat a miss as a real packet's. The first trace
// makes the switch remember such a lookup for a moment, and the second resumes it.
std::optional<bool> trace_miss(const std::string& socket, const std::string& bridge) {
  constexpr std::string_view kResumption = "recirc(0x";
  for (const int table : {253, 199}) {  // the second in case the first has a rule for the packet
    const std::string fork = call_control(socket, "ofproto/trace-packet-out",
                                          {bridge, "in_port=controller,ip", fmt::format("ct(table={})", table)});
    const size_t found = fork.find(kResumption);
    if (found == std::string::npos) break;
    const size_t start = found + kResumption.size();
    const std::string flow = "in_port=controller,ip,recirc_id=0x" + fork.substr(start, fork.find(')', start) - start);
    const std::string trace = call_control(socket, "ofproto/trace", {bridge, flow});
    if (trace.find(fmt::format("\n{}. No match", table)) != std::string::npos)
      return trace.find("controller(", trace.rfind("Datapath actions:")) != std::string::npos;
  }
  return std::nullopt;
}

// The hidden rule of a bridge that fails open has a priority that no other rule can have.
std::optional<bool> trace_fail_open(const std::string& socket, const std::string& bridge) {
  return call_control(socket, "ofproto/trace", {bridge, "in_port=controller"}).find(" 0. priority 15790320") !=
         std::string::npos;
}

std::optional<bool> answer_or_null(decltype(trace_miss) question, const std::string& socket,
                                   const std::string& bridge) {
  try {
    return socket.empty() ? std::nullopt : question(socket, bridge);
  } catch (const std::exception&) {
    return std::nullopt;
  }
}

}  // namespace

void MissVerdict::add_look(std::optional<bool> goes_to_controller) {
  constexpr unsigned kLooksToBelieve = 3;
  if (goes_to_controller == false) {
    looks_without_a_no_ = 0;
    value_ = false;
  } else if (++looks_without_a_no_ >= kLooksToBelieve) {
    value_ = goes_to_controller;
  }
}

SwitchQuestions::SwitchQuestions(std::function<void()> on_change)
    : on_change_(std::move(on_change)), thread_([this](const std::stop_token& stop) { run(stop); }) {}

void SwitchQuestions::ask_about(const std::string& control_socket, std::vector<Subject> subjects) {
  const std::scoped_lock lock(mutex_);
  if (control_socket == control_socket_ && subjects == subjects_) return;
  control_socket_ = control_socket;
  subjects_ = std::move(subjects);
  ++asked_version_;
  changed_.notify_all();
}

void SwitchQuestions::await_answers(Duration patience) {
  std::unique_lock lock(mutex_);
  changed_.wait_for(lock, patience, [&] { return answered_version_ == asked_version_; });
}

std::map<std::string, BridgeAnswers> SwitchQuestions::answers() const {
  const std::scoped_lock lock(mutex_);
  return answers_;
}

void SwitchQuestions::run(const std::stop_token& stop) {
  std::map<std::string, MissVerdict> verdicts;
  std::unique_lock lock(mutex_);
  while (!stop.stop_requested()) {
    const uint64_t version = asked_version_;
    const std::string socket = control_socket_;
    const std::vector<Subject> subjects = subjects_;
    lock.unlock();

    std::map<std::string, BridgeAnswers> answers;
    std::map<std::string, MissVerdict> kept;
    for (const Subject& subject : subjects) {
      if (stop.stop_requested()) return;
      BridgeAnswers& answer = answers[subject.bridge];
      if (subject.asks_fail_open) answer.fails_open = answer_or_null(trace_fail_open, socket, subject.bridge);
      if (!subject.asks_misses) continue;
      MissVerdict& verdict = kept[subject.bridge] = verdicts[subject.bridge];
      verdict.add_look(answer_or_null(trace_miss, socket, subject.bridge));
      answer.sends_misses = verdict.value();
    }
    verdicts = std::move(kept);

    lock.lock();
    if (std::exchange(answers_, answers) != answers) on_change_();
    answered_version_ = version;
    changed_.notify_all();
    changed_.wait_for(lock, stop, std::chrono::seconds(1), [&] { return asked_version_ != version; });
  }
}

}  // namespace flowproof::host
