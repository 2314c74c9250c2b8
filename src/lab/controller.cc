#include "lab/controller.h"

#include <csignal>

#include "base/error.h"
#include "io/log.h"
#include "io/loop.h"
#include "openflow/dump.h"
#include "openflow/wire.h"

namespace flowproof::lab {
namespace {

class Conversation {
 public:
  Conversation(SharedChannel channel, const openflow::Network& network)
      : channel_(std::move(channel)), network_(network) {
    constexpr uint32_t kVersions = 1U << openflow::kVersion10 | 1U << openflow::kVersion13;
    hello_ = openflow::encode_hello(kVersions);
    channel_->write(hello_);
  }

  void operator()(ByteView bytes) {
    try {
      if (framer_.feed(bytes, [&](ByteView message) { take(message); })) return;
    } catch (const Error& error) {
      log_warning(error.what());
    }
    channel_->close();
  }

 private:
  void take(ByteView message) {
    using openflow::Type;
    const Type type = openflow::type_of(message);
    if (type == Type::kHello) {
      dialect_.version = openflow::negotiate(hello_, message);
      if (dialect_.version == 0) throw Error("a switch speaks neither OpenFlow 1.0 nor 1.3");
      channel_->write(openflow::encode_features_request(dialect_.version));
    } else if (type == Type::kEchoRequest) {
      channel_->write(openflow::encode_echo_reply(message));
    } else if (type == Type::kError) {
      log_warning("a switch refused a message: " + openflow::decode_error(message));
    } else if (type == Type::kBarrierReply && dump_ != nullptr) {
      log_info(fmt::format("{} has its {} flows", dump_->name, dump_->rules.size()));
    } else if (const auto features = openflow::decode_features(message);
               features && features->datapath_id - 1 < network_.switches.size()) {
      install(network_.switches[features->datapath_id - 1]);
    }
  }

  void install(const openflow::SwitchDump& dump) {
    dump_ = &dump;
    Bytes messages;
    for (const SharedGroup& group : dump.groups)
      append(messages, openflow::encode_group_mod(openflow::group_text(*group), dialect_.version));
    for (const SharedRule& rule : dump.rules)
      append(messages, openflow::encode_flow_mod(openflow::flow_text(*rule), dialect_));
    append(messages, openflow::encode_barrier_request(dialect_.version));
    channel_->write(messages);
  }

  SharedChannel channel_;
  const openflow::Network& network_;
  const openflow::SwitchDump* dump_ = nullptr;
  Bytes hello_;
  openflow::Framer framer_;
  openflow::Dialect dialect_;
};

}  // namespace

void run_controller(const std::string& listen, const std::string& network_folder) {
  (void)std::signal(SIGPIPE, SIG_IGN);
  const openflow::Network network =
      network_folder.empty() ? openflow::Network() : openflow::read_network(network_folder);
  Loop loop;
  loop.on_stop_signal([&] { loop.stop(); });
  loop.listen(parse_listen_address(listen), {}, [&](const SharedChannel& channel, const std::string&) {
    if (channel) channel->start({.on_data = Conversation(channel, network), .on_close = [](const std::string&) {}});
  });
  log_info("listening on " + listen);
  loop.run();
}

}  // namespace flowproof::lab
