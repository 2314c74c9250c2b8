#include "lab/lab.h"

#include <csignal>
#include <filesystem>
#include <set>
#include <thread>

#include "base/error.h"
#include "base/text.h"
#include "host/tagger.h"
#include "io/loop.h"
#include "lab/facade.h"

namespace flowproof::lab {
namespace {

class Folder {
 public:
  explicit Folder(const std::string& wanted) {
    namespace fs = std::filesystem;
    path_ = wanted.empty() ? (fs::temp_directory_path() / "flowproof-lab-XXXXXX").string()
                           : fs::absolute(wanted).lexically_normal().string();
    if (path_.ends_with('/')) path_.pop_back();
    if (wanted.empty() && mkdtemp(path_.data()) == nullptr) throw Error("cannot make a temporary folder");
    existed_ = !wanted.empty() && !fs::create_directories(path_);
    // All that is in it is removed at the end, so it must hold nothing of the user's.
    if (!fs::is_empty(path_)) throw Error(fmt::format("{}: the lab's folder must be new or empty", path_));
  }
  Folder(const Folder&) = delete;
  Folder& operator=(const Folder&) = delete;
  ~Folder() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
    if (existed_) std::filesystem::create_directory(path_, ignored);
  }
  const std::string& path() const { return path_; }

 private:
  std::string path_;
  bool existed_ = false;
};

// One connection to a switch, through its facade.
class Passage : public std::enable_shared_from_this<Passage> {
 public:
  Passage(Loop& loop, Character& character, SharedChannel to_switch, SharedChannel to_client)
      : facade_(character),
        timer_(loop, [this] { flush(); }),
        to_switch_(std::move(to_switch)),
        to_client_(std::move(to_client)) {}

  void start() {
    const auto attach = [self = shared_from_this()](Channel& channel, bool (Facade::*take)(ByteView, Time)) {
      channel.start({.on_data = [self, take](ByteView bytes) { self->feed(take, bytes); },
                     .on_close = [self](const std::string&) { self->close(); },
                     .on_written = [self] { self->flush(); }});
    };
    attach(*to_switch_, &Facade::from_switch);
    attach(*to_client_, &Facade::from_client);
  }

 private:
  void feed(bool (Facade::*take)(ByteView, Time), ByteView bytes) {
    try {
      if ((facade_.*take)(bytes, clock_now())) return flush();
    } catch (const Error& error) {
      fmt::print(stderr, "flowproof: {}\n", error.what());
    }
    close();
  }
  void flush() {
    constexpr size_t kHighWater = 4 << 20;
    if (const std::optional<Time> next = facade_.tick(clock_now())) timer_.no_later_than(*next);
    to_switch_->write(std::exchange(facade_.to_switch, {}));
    to_client_->write(std::exchange(facade_.to_client, {}));
    to_client_->set_reading(to_switch_->unwritten() < kHighWater);
    to_switch_->set_reading(to_client_->unwritten() < kHighWater);
  }
  void close() {
    // What the switch has accepted still takes effect.
    facade_.tick(Time::max());
    flush();
    to_switch_->close();
    to_client_->close();
  }

  Facade facade_;
  Loop::Timer timer_;
  SharedChannel to_switch_;
  SharedChannel to_client_;
};

class Lab {
 public:
  explicit Lab(const LabOptions& options)
      : options_(options), blueprint_(plan_lab(options.topology)), folder_(options.folder), layout_{folder_.path()} {
    blueprint_.has_routes = !options.empty;
    for (const std::string& name : blueprint_.network.topology.switches) {
      // It becomes part of paths and of Open vSwitch's commands.
      const auto plain = [](char c) {
        return std::isalnum(static_cast<unsigned char>(c)) != 0 || c == '_' || c == '-' || c == '.';
      };
      if (!std::ranges::all_of(name, plain) || name.starts_with('-') || name.starts_with('.') || name.size() > 15) {
        throw Error(
            fmt::format("\"{}\": a lab switch's name must be up to 15 letters, digits, dots, dashes or underscores",
                        printable(name)));
      }
      characters_[name].random = Random(characters_.size());
    }
    for (const std::string& manner : options.manners) {
      const size_t colon = manner.find(':');
      change_manners(colon == std::string::npos ? "" : manner.substr(0, colon), manner.substr(colon + 1));
    }
  }

  void run(const std::function<void(const Json&)>& on_ready) {
    loop_.on_stop_signal([this] { loop_.stop(); });
    if (!options_.controller.empty()) controller_ = parse_dial_address(options_.controller);
    if (controller_ && controller_->uses_tls) throw Error("the lab's switches have no certificates; use tcp: or unix:");
    save_network(blueprint_.network, layout_.network());
    for (auto& [name, character] : characters_) open_doors(name, character);
    loop_.listen(parse_listen_address("punix:" + layout_.control()), {},
                 [this](const SharedChannel& channel, const std::string&) {
                   if (channel) serve_request(channel);
                 });
    const std::string dialled = options_.direct || !controller_ ? options_.controller : "uplink";
    Sandbox sandbox(blueprint_, layout_,
                    {.protocols = options_.protocols,
                     .controller = dialled,
                     .hosts = options_.hosts,
                     .real_links = !options_.tags.empty(),
                     .sflow = options_.sflow});
    std::optional<tagger::Tagger> tagging;
    if (!options_.tags.empty()) {
      tagging.emplace(tagger::TaggerOptions{.ports = sandbox.real_ports(blueprint_),
                                            .collector = parse_endpoint(options_.tags),
                                            .filter_bits = options_.tag_bits});
    }

    // On another thread, since some flows go in through the facades.
    std::string failure;
    std::jthread loader([&](const std::stop_token& stop) {
      std::string error;
      try {
        load(stop);
      } catch (const Error& thrown) {
        error = thrown.what();
      }
      loop_.post([&, error] {
        failure = error;
        is_ready_ = error.empty();
        is_ready_ ? announce(sandbox, on_ready) : loop_.stop();
      });
    });
    Loop::Timer watchdog(loop_, [&] {
      if (sandbox.is_running()) return watchdog.no_later_than(clock_now() + std::chrono::seconds(1));
      failure = "Open vSwitch has stopped";
      loop_.stop();
    });
    watchdog.no_later_than(clock_now());
    loop_.run();
    if (!failure.empty()) throw Error(failure);
  }

 private:
  void load(const std::stop_token& stop) const {
    for (const auto& [name, character] : characters_) {
      if (options_.empty || stop.stop_requested()) return;
      load_flows(layout_, name,
                 renumbering_.contains(name) ? "unix:" + layout_.facade(name) : layout_.management(name));
    }
  }

  void announce(const Sandbox& sandbox, const std::function<void(const Json&)>& on_ready) {
    for (const auto& dial : std::exchange(early_switches_, {})) dial();
    const Topology& topology = blueprint_.network.topology;
    Json report{{"dir", layout_.folder},
                {"network", layout_.network()},
                {"links", topology.links.size()},
                {"switches", Json::array()},
                {"hosts", Json::array()}};
    for (size_t node = 0; node < topology.switches.size(); ++node) {
      const std::string& name = topology.switches[node];
      report["switches"].push_back({{"name", name},
                                    {"dp_id", fmt::format("{:016x}", node + 1)},
                                    {"target", "unix:" + layout_.facade(name)},
                                    {"rules", options_.empty ? 0 : blueprint_.network.switches[node].rules.size()}});
    }
    for (size_t number = 1; number <= blueprint_.hosts.size(); ++number) {
      const Topology::End& at = blueprint_.hosts[number - 1];
      report["hosts"].push_back({{"switch", topology.switches[at.node]},
                                 {"port", at.port},
                                 {"ip", host_address(number)},
                                 {"mac", host_mac(number)}});
      if (options_.hosts) report["hosts"].back()["namespace"] = sandbox.host_namespace(number);
    }
    on_ready(report);
  }

  void open_doors(const std::string& name, Character& character) {
    const auto join = [this, &character](const Address& other, const SharedChannel& accepted, bool from_switch) {
      loop_.dial(other, {},
                 [this, &character, accepted, from_switch](const SharedChannel& dialled, const std::string&) {
                   if (!dialled) return accepted->close();
                   std::make_shared<Passage>(loop_, character, from_switch ? accepted : dialled,
                                             from_switch ? dialled : accepted)
                       ->start();
                 });
    };
    loop_.listen(parse_listen_address("punix:" + layout_.facade(name)), {},
                 [join, management = parse_dial_address(layout_.management(name))](const SharedChannel& client,
                                                                                   const std::string&) {
                   if (client) join(management, client, false);
                 });
    if (!controller_ || options_.direct) return;
    loop_.listen(parse_listen_address("punix:" + layout_.uplink(name)), {},
                 [this, join, controller = *controller_](const SharedChannel& from_switch, const std::string&) {
                   if (!from_switch) return;
                   // The controller is to meet the switches with their flows in place.
                   const auto dial = [=] { join(controller, from_switch, true); };
                   is_ready_ ? dial() : early_switches_.push_back(dial);
                 });
  }

  Character& character_of(const std::string& name) {
    const auto found = characters_.find(name);
    if (found == characters_.end()) throw Error(fmt::format("the lab has no switch \"{}\"", printable(name)));
    return found->second;
  }

  void change_manners(const std::string& which, const std::string& list) {
    if (!which.empty()) character_of(which);
    for (auto& [name, character] : characters_) {
      if (which.empty() || which == name) set_manners(character.manners, list);
      if (character.manners.ignores_priorities && !is_ready_) renumbering_.insert(name);
    }
  }

  Json answer(const Json& request) {
    const auto rule_of = [](const Json& text) { return openflow::parse_flow(text.get<std::string>()).rule; };
    const std::string name = request.at("switch");
    if (request.contains("manners")) change_manners(name, request["manners"]);
    Json told = Json::array();
    for (const Json& one : request.value("lies", Json::array())) {
      Lie lie{.claimed = rule_of(one.at("claimed")), .lasting = one.value("lasting", false)};
      std::ranges::transform(one.at("real"), std::back_inserter(lie.real), rule_of);
      character_of(name).lies.push_back(std::move(lie));
    }
    if (request.contains("confess")) {
      for (const Lie& lie : std::exchange(character_of(name).lies, {})) {
        told.push_back({{"claimed", openflow::flow_text(lie.claimed)}, {"real", Json::array()}});
        for (const Rule& real : lie.real) told.back()["real"].push_back(openflow::flow_text(real));
      }
    }
    return {{"lies", told}};
  }

  void serve_request(const SharedChannel& channel) {
    channel->start({.on_data =
                        [this, channel, text = std::string()](ByteView bytes) mutable {
                          text.append(bytes.begin(), bytes.end());
                          if (!text.ends_with('\n')) return;
                          Json reply;
                          try {
                            reply = answer(Json::parse(text));
                          } catch (const std::exception& error) {
                            reply = {{"error", error.what()}};
                          }
                          const std::string line = dump_json(reply);
                          channel->write(Bytes(line.begin(), line.end()));
                          channel->close();
                        },
                    .on_close = [](const std::string&) {}});
  }

  const LabOptions& options_;
  Blueprint blueprint_;
  Folder folder_;
  Layout layout_;
  std::map<std::string, Character> characters_;
  std::set<std::string> renumbering_;
  std::optional<Address> controller_;
  Loop loop_;
  bool is_ready_ = false;
  std::vector<std::function<void()>> early_switches_;
};

}  // namespace

void run_lab(const LabOptions& options, const std::function<void(const Json&)>& on_ready) {
  (void)std::signal(SIGPIPE, SIG_IGN);
  if (options.direct && !options.manners.empty()) throw Error("--direct switches cannot have manners");
  // Open vSwitch dials no socket outside its own folder, and with hosts it is in a namespace of its own.
  if (options.direct && !options.controller.empty() && (options.hosts || !options.controller.starts_with("tcp:"))) {
    throw Error("--direct switches can reach only a tcp: controller, and not with --hosts");
  }
  if (!options.tags.empty() && !options.hosts) throw Error("--tags needs --hosts, whose traffic it tags");
  if (!options.sflow.empty() && options.hosts) throw Error("with --hosts the switches can reach no --sflow collector");
  Lab(options).run(on_ready);
}

Json ask_lab(const Layout& layout, const Json& request) {
  Loop loop;
  std::string text;
  loop.dial(parse_dial_address("unix:" + layout.control()), {}, [&](const SharedChannel& channel, const std::string&) {
    if (!channel) return loop.stop();
    channel->start({.on_data = [&](ByteView bytes) { text.append(bytes.begin(), bytes.end()); },
                    .on_close = [&](const std::string&) { loop.stop(); }});
    const std::string line = dump_json(request) + '\n';
    channel->write(Bytes(line.begin(), line.end()));
  });
  loop.run();
  if (text.empty()) throw Error(fmt::format("{}: no lab is running there", layout.folder));
  Json reply = Json::parse(text);
  if (reply.contains("error")) throw Error(reply["error"].get<std::string>());
  return reply;
}

}  // namespace flowproof::lab
