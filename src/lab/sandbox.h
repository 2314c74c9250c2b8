// A private Open vSwitch in one folder. It needs no kernel module, and root only if it is to have hosts.
#pragma once

#include <optional>

#include "host/port_list.h"
#include "lab/blueprint.h"
#include "lab/process.h"

namespace flowproof::lab {

constexpr const char* kEveryProtocol = "OpenFlow10,OpenFlow11,OpenFlow12,OpenFlow13,OpenFlow14,OpenFlow15";

// Where things are in a lab's folder.
struct Layout {
  std::string folder;

  std::string network() const { return folder + "/network"; }
  std::string control() const { return folder + "/lab.ctl"; }
  std::string database() const { return "--db=unix:" + folder + "/db.sock"; }
  // The switch as it really is, and as it claims to be.
  std::string management(const std::string& name) const { return "unix:" + folder + "/" + name + ".mgmt"; }
  std::string facade(const std::string& name) const { return folder + "/" + name + ".sock"; }
  // What the switch dials as its controller.
  std::string uplink(const std::string& name) const { return folder + "/" + name + ".up"; }
  std::string cable(size_t link) const { return folder + "/link" + std::to_string(link); }
  static std::string interface(const std::string& name, Port port) { return name + "-" + std::to_string(port); }
};

struct SandboxOptions {
  std::string protocols;   // as Open vSwitch names them
  std::string controller;  // what the switches dial; empty for none; "uplink" for each one's own socket
  bool hosts = false;
  bool real_links = false;  // veth pairs, which needs hosts
  std::string sflow;        // the collector, if any
};

class Sandbox {
 public:
  // Throws Error, and leaves nothing running if it does.
  Sandbox(const Blueprint& blueprint, Layout layout, const SandboxOptions& options);
  // Host N's network namespace; empty if there are no hosts.
  std::string host_namespace(size_t number) const {
    return number < namespaces_.names.size() ? namespaces_.names[number] : "";
  }
  // With real links: every port, as the tagger is to know it.
  std::vector<tagger::TaggedPort> real_ports(const Blueprint& blueprint) const;
  bool is_running() { return database_->is_running() && switches_->is_running(); }

 private:
  struct Namespaces {
    std::vector<std::string> names;  // the switches' first

    Namespaces() = default;
    Namespaces(const Namespaces&) = delete;
    Namespaces& operator=(const Namespaces&) = delete;
    ~Namespaces();
  };

  void add_hosts(const Blueprint& blueprint);
  void add_real_links(size_t count);
  void start_daemons();
  void add_bridges(const Blueprint& blueprint, const SandboxOptions& options);
  void await_links(size_t count);

  Layout layout_;
  Namespaces namespaces_;
  std::optional<Daemon> database_;
  std::optional<Daemon> switches_;
};

// Installs the saved network's groups and flows through `target`.
void load_flows(const Layout& layout, const std::string& name, const std::string& target);

}  // namespace flowproof::lab
