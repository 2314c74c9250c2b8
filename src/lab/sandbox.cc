#include "lab/sandbox.h"

#include <unistd.h>

#include <filesystem>
#include <thread>

#include "base/error.h"
#include "base/text.h"
#include "io/address.h"

namespace flowproof::lab {
namespace {

using namespace std::chrono_literals;

void extend(Arguments& arguments, const Arguments& more) {
  arguments.insert(arguments.end(), more.begin(), more.end());
}

template <class Condition>
void await(const std::string& what, const Condition& condition) {
  for (int attempt = 0; !condition(); ++attempt) {
    if (attempt == 1000) throw Error("the lab timed out waiting for " + what);
    std::this_thread::sleep_for(10ms);
  }
}

std::string host_link(size_t number) { return fmt::format("host{}", number); }

std::string cable_end(size_t link, char side) { return fmt::format("link{}{}", link, side); }

// The devices of the ports that are not dummies.
std::map<Topology::End, std::string> real_devices(const Blueprint& blueprint, const SandboxOptions& options) {
  std::map<Topology::End, std::string> devices;
  for (size_t host = 0; options.hosts && host < blueprint.hosts.size(); ++host)
    devices[blueprint.hosts[host]] = host_link(host + 1);
  const std::vector<Topology::Link>& links = blueprint.network.topology.links;
  for (size_t i = 0; options.real_links && i < links.size(); ++i) {
    devices[links[i].a] = cable_end(i, 'a');
    devices[links[i].b] = cable_end(i, 'b');
  }
  return devices;
}

// Every packet is sampled, and the ports' records come every second.
Arguments sflow_setup(const std::string& collector) {
  const Address address = parse_endpoint(collector);
  if (!is_loopback(address.host)) throw Error("the lab sends sFlow only to loopback");
  return {"--",         "--id=@sflow",     "create",
          "sflow",      "agent=127.0.0.1", fmt::format("target=\"{}:{}\"", address.host, address.port),
          "sampling=1", "polling=1"};
}

}  // namespace

Sandbox::Namespaces::~Namespaces() {
  for (const std::string& name : names) {
    try {
      run_program({"ip", "netns", "delete", name});
    } catch (const Error& error) {
      (void)std::fputs(error.what(), stderr);
    }
  }
}

Sandbox::Sandbox(const Blueprint& blueprint, Layout layout, const SandboxOptions& options)
    : layout_(std::move(layout)) {
  if (options.hosts) add_hosts(blueprint);
  const size_t links = blueprint.network.topology.links.size();
  if (options.real_links) add_real_links(links);
  start_daemons();
  add_bridges(blueprint, options);
  if (!options.real_links) await_links(links);
}

void Sandbox::add_real_links(size_t count) {
  std::string setup;
  for (size_t i = 0; i < count; ++i) {
    setup += fmt::format("link add {0} type veth peer name {1}\nlink set {0} up\nlink set {1} up\n", cable_end(i, 'a'),
                         cable_end(i, 'b'));
  }
  run_program({"ip", "-n", namespaces_.names[0], "-batch", "-"}, setup);
}

std::vector<tagger::TaggedPort> Sandbox::real_ports(const Blueprint& blueprint) const {
  const std::string& own = namespaces_.names[0];
  std::vector<tagger::TaggedPort> ports;
  const auto add = [&](const Topology::End& end, const std::string& device, const tagger::Device& peer) {
    ports.push_back({end.node + 1, end.port, peer.network_namespace != own, {device, own}, peer});
  };
  for (size_t host = 1; host <= blueprint.hosts.size(); ++host)
    add(blueprint.hosts[host - 1], host_link(host), {"eth0", host_namespace(host)});
  const std::vector<Topology::Link>& links = blueprint.network.topology.links;
  for (size_t i = 0; i < links.size(); ++i) {
    add(links[i].a, cable_end(i, 'a'), {cable_end(i, 'b'), own});
    add(links[i].b, cable_end(i, 'b'), {cable_end(i, 'a'), own});
  }
  return ports;
}

void Sandbox::add_hosts(const Blueprint& blueprint) {
  if (geteuid() != 0) throw Error("--hosts makes network namespaces, which needs root");
  if (blueprint.hosts.empty())
    throw Error("--hosts needs a generated topology: a network folder says nothing of hosts");
  for (size_t number = 0; number <= blueprint.hosts.size(); ++number) {
    const std::string name = fmt::format("flowproof{}-{}", getpid(), number == 0 ? "ovs" : fmt::format("h{}", number));
    run_program({"ip", "netns", "add", name});
    namespaces_.names.push_back(name);
    // Otherwise every interface announces itself, and the network is never quiet.
    run_program({"ip", "netns", "exec", name, "sh", "-c",
                 "f=/proc/sys/net/ipv6/conf/default/disable_ipv6; [ ! -e $f ] || echo 1 >$f"});
    if (number == 0) continue;
    run_program(
        {"ip", "-n", namespaces_.names[0], "-batch", "-"},
        fmt::format("link add {0} type veth peer name eth0 netns {1}\nlink set {0} up\n", host_link(number), name));
    std::string setup = fmt::format("link set eth0 address {} up\nlink set lo up\naddress add {}/16 dev eth0\n",
                                    host_mac(number), host_address(number));
    // The routes are for IP alone.
    for (size_t other = 1; blueprint.has_routes && other <= blueprint.hosts.size(); ++other) {
      setup += fmt::format("neighbour add {} lladdr {} dev eth0\n", host_address(other), host_mac(other));
    }
    run_program({"ip", "-n", name, "-batch", "-"}, setup);
    // The userspace datapath does not fill in checksums that the sender left to the hardware.
    run_program({"ip", "netns", "exec", name, "ethtool", "-K", "eth0", "tx", "off"});
  }
}

void Sandbox::start_daemons() {
  const std::string& folder = layout_.folder;
  Arguments environment;
  for (const char* variable : {"OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"})
    environment.push_back(fmt::format("{}={}", variable, folder));
  run_program({"ovsdb-tool", "create", folder + "/conf.db", "/usr/share/openvswitch/vswitch.ovsschema"});
  database_.emplace(Arguments{"ovsdb-server", folder + "/conf.db", "--remote=punix:" + folder + "/db.sock",
                              "--unixctl=" + folder + "/db.ctl", "-vsyslog:off"},
                    environment, folder + "/ovsdb-server.log");
  await("ovsdb-server", [&] { return std::filesystem::exists(folder + "/db.ctl"); });
  run_program({"ovs-vsctl", layout_.database(), "--no-wait", "--timeout=10", "init"});

  const bool has_hosts = !namespaces_.names.empty();
  Arguments command;
  if (has_hosts) command = {"ip", "netns", "exec", namespaces_.names[0]};
  extend(command,
         {has_hosts ? "/usr/sbin/ovs-vswitchd" : "ovs-vswitchd", "unix:" + folder + "/db.sock",
          has_hosts ? "--enable-dummy" : "--enable-dummy=override", "--disable-system", "--disable-system-route",
          "--unixctl=" + folder + "/ovs-vswitchd.ctl", "-vsyslog:off", "-vconsole:warn"});
  switches_.emplace(command, environment, folder + "/ovs-vswitchd.log");
}

void Sandbox::add_bridges(const Blueprint& blueprint, const SandboxOptions& options) {
  const openflow::Network& network = blueprint.network;
  Arguments command{"ovs-vsctl", layout_.database(), "--timeout=120"};
  Arguments plugging = command;
  const std::map<Topology::End, std::string> interfaces = real_devices(blueprint, options);
  if (!options.sflow.empty()) extend(command, sflow_setup(options.sflow));
  size_t last_index = 0;
  for (size_t node = 0; node < network.switches.size(); ++node) {
    const std::string& name = network.switches[node].name;
    extend(command, {"--", "add-br", name, "--", "set", "bridge", name, "datapath_type=dummy", "fail_mode=secure",
                     "protocols=" + (options.protocols.empty() ? kEveryProtocol : options.protocols),
                     fmt::format("other-config:datapath-id={:016x}", node + 1), "other-config:disable-in-band=true"});
    if (!options.sflow.empty()) command.emplace_back("sflow=@sflow");
    for (const Port port : network.ports[node]) {
      const auto real = interfaces.find({node, port});
      const std::string interface = real != interfaces.end() ? real->second : Layout::interface(name, port);
      extend(command,
             {"--", "add-port", name, interface, "--", "set", "interface", interface,
              real != interfaces.end() ? "type=system" : "type=dummy", fmt::format("ofport_request={}", port)});
      if (!options.sflow.empty()) command.push_back(fmt::format("options:ifindex={}", ++last_index));
    }
    if (options.controller.empty()) continue;
    // With the bridge, because setting a controller later would flush its tables.
    const std::string target = options.controller == "uplink" ? "unix:" + layout_.uplink(name) : options.controller;
    extend(command, {"--", fmt::format("--id=@c{}", node), "create", "controller", "target=\"" + target + "\"",
                     "max_backoff=1000", "--", "set", "bridge", name, fmt::format("controller=@c{}", node)});
  }
  // The listening ends first, so that the others connect at the first try.
  for (size_t i = 0; i < network.topology.links.size() && !options.real_links; ++i) {
    const auto& [a, b] = network.topology.links[i];
    extend(command, {"--", "set", "interface", Layout::interface(network.switches[a.node].name, a.port),
                     "options:pstream=\"punix:" + layout_.cable(i) + "\""});
    extend(plugging, {"--", "set", "interface", Layout::interface(network.switches[b.node].name, b.port),
                      "options:stream=\"unix:" + layout_.cable(i) + "\""});
  }
  run_program(command);
  if (!network.topology.links.empty() && !options.real_links) run_program(plugging);
}

void Sandbox::await_links(size_t count) {
  await("its links", [&] {
    const std::string states =
        run_program({"ovs-appctl", "-t", layout_.folder + "/ovs-vswitchd.ctl", "netdev-dummy/conn-state"});
    return std::ranges::count_if(split_lines(states), [](std::string_view line) {
             return line.ends_with(": connected");
           }) >= static_cast<ptrdiff_t>(count);
  });
}

void load_flows(const Layout& layout, const std::string& name, const std::string& target) {
  const std::string stem = layout.network() + "/" + name;
  if (std::filesystem::exists(stem + ".groups"))
    run_program({"ovs-ofctl", "-O", kEveryProtocol, "add-groups", target, stem + ".groups"});
  if (std::filesystem::file_size(stem + ".flows") > 0)
    run_program({"ovs-ofctl", "-O", kEveryProtocol, "add-flows", target, stem + ".flows"});
}

}  // namespace flowproof::lab
