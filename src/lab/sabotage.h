// Breaks a running lab behind its controller's back. The switch's flow dump goes on looking right.
// An `entry` names a rule by table, priority and match, as "priority=100,ip,nw_dst=10.0.0.3". All throw Error.
#pragma once

#include "lab/lab.h"

namespace flowproof::lab {

class Saboteur {
 public:
  Saboteur(Layout layout, std::string name) : layout_(std::move(layout)), name_(std::move(name)) {}

  // Each returns the rules that it has broken. A `lasting` fault survives a reinstall.
  std::vector<Rule> lose(const std::string& entry, bool lasting);
  std::vector<Rule> change_actions(const std::string& entry, const std::string& actions, bool lasting);
  std::vector<Rule> swap_priorities(const std::string& first, const std::string& second, bool lasting);
  // The rule then takes only those of its packets that also match `part`.
  std::vector<Rule> narrow(const std::string& entry, const std::string& part, bool lasting);
  // Undoes all of these.
  std::vector<Rule> mend();

  // The link at this port stops carrying packets, and both its ports stay up.
  void set_link(Port port, bool works);

 private:
  Rule find(const std::string& entry) const;
  std::vector<Rule> replace(const std::vector<std::pair<Rule, std::optional<Rule>>>& replacements, bool lasting);
  void apply(const std::vector<Rule>& removed, const std::vector<Rule>& added) const;

  Layout layout_;
  std::string name_;
};

}  // namespace flowproof::lab
