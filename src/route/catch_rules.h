// Our rules on one switch: installs them, proves that they work, mends them, and takes them away.
#pragma once

#include "route/probe_sender.h"

namespace flowproof {

class CatchRules {
 public:
  CatchRules(Network& network, ProbeSender& sender, Switch& at) : network_(network), sender_(sender), at_(at) {}

  // On a new connection, with what an earlier instance may have left on the switch.
  void start(const std::vector<Rule>& found);
  void want(const std::vector<Rule>& rules);
  // Whether a command of the controller's changes or removes any; if so, they are not relied on until mend().
  bool note_command(const Command& command);
  void mend() { awaits_mending_ = false; }
  void note_refusal(const std::string& error) { refusal_ = error; }
  void tick();
  void remove_all();

  // Nothing is left to do, or what is left has failed and been reported.
  bool is_settled() const;

 private:
  void install();
  void remove_unwanted();
  void remove(const Rule& rule);
  void test();
  void take_result(const Match& match, bool works);
  void end_round();
  Header harmless_packet(const Match& match);
  void tell_relay();

  Network& network_;
  ProbeSender& sender_;
  Switch& at_;
  bool awaits_mending_ = false;
  uint64_t generation_ = 0;  // results of earlier ones are ignored
  bool installing_ = false;
  Time installed_at_;
  Time next_test_ = Time::max();
  Time next_reinstall_;
  size_t tests_out_ = 0;
  unsigned failed_rounds_ = 0;
  std::vector<Match> failing_;
  bool has_given_up_ = false;
  bool measures_lag_ = false;
  std::string refusal_;
};

}  // namespace flowproof
