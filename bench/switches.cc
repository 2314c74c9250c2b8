// Scripted OpenFlow 1.3 switches in a torus, which forward by the model: bench_switches TARGET ROWS COLUMNS RULES
#include <fmt/core.h>

#include <csignal>
#include <deque>

#include "io/loop.h"
#include "model/frame.h"
#include "model/interpreter.h"
#include "openflow/records.h"
#include "openflow/wire.h"
#include "support/switch_messages.h"

namespace flowproof {
namespace {

constexpr Port kLinks = 4;  // east, west, south and north

class Torus {
 public:
  Torus(const Address& target, size_t rows, size_t columns, size_t rules)
      : columns_(columns), switches_(rows * columns) {
    const Bytes request = openflow::encode_flows_request(openflow::kVersion13, false);
    for (size_t n = 0; n < rules; ++n) {
      const Command route = openflow::parse_flow(fmt::format("priority=100,ip,nw_dst=10.{}.{}.{}/28,actions=output:{}",
                                                             n >> 12, n >> 4 & 255, n << 4 & 255, 1 + (n % kLinks)));
      records_.push_back(openflow::encode_flow_record(request, *apply(routes_, route).rules[0].after, 60));
    }
    for (Port port = 1; port <= kLinks; ++port) routes_.ports[port] = {};
    for (size_t index = 0; index < switches_.size(); ++index) {
      loop_.dial(target, {}, [this, index](SharedChannel channel, const std::string& why) {
        if (!channel) throw std::runtime_error(why);
        start(index, std::move(channel));
      });
    }
  }
  void run() { loop_.run(); }

 private:
  struct Switch {
    SharedChannel channel;
    openflow::Framer framer;
    Pipeline above;  // what has been added to the shared routes
    Bytes unsent;
  };

  void start(size_t index, SharedChannel channel) {
    Switch& at = switches_[index];
    at.channel = std::move(channel);
    const auto on_data = [this, index](ByteView bytes) {
      switches_[index].framer.feed(bytes, [&](ByteView message) { obey(index, message); });
      for (Switch* one : std::exchange(writers_, {})) one->channel->write(std::exchange(one->unsent, {}));
    };
    at.channel->start({.on_data = on_data, .on_close = [this](const std::string&) { loop_.stop(); }});
    at.channel->write(testing::message_of(0, 1));
  }

  void send(size_t index, ByteView message) {
    Switch& at = switches_[index];
    if (at.unsent.empty()) writers_.push_back(&at);
    append(at.unsent, message);
  }

  void obey(size_t index, ByteView message) {
    using openflow::Type;
    const Type type = openflow::type_of(message);
    if (type == Type::kPacketOut) {
      // Always one output action.
      const ByteView frame = message.subspan(40);
      const auto out_port = static_cast<Port>(load_be(message, 28, 4));
      if (out_port != port::kTable) return transmit(index, out_port, frame);
      receive(index, static_cast<Port>(load_be(message, 12, 4)), frame);
    } else if (type == Type::kFlowMod) {
      flowproof::apply(switches_[index].above, openflow::decode_commands(message, {}, cache_).value().at(0));
    } else if (const std::optional<Bytes> reply = testing::plain_reply(message, index + 1, routes_)) {
      if (type != Type::kFlowStatsRequest) return send(index, *reply);
      const std::vector<ByteView> records(records_.begin(), records_.end());
      for (const Bytes& part : openflow::FlowRecords(*reply).with_any_number(records)) send(index, part);
    }
  }

  void receive(size_t index, Port in_port, ByteView frame) {
    Header header = parse_frame(frame).value();
    header.set(field::kInPort, in_port);
    if (const Rule* own = look_up(switches_[index].above, 0, header).rule)
      return send(index, testing::packet_in(in_port, own->cookie, frame));
    const Rule* route = look_up(routes_, 0, header).rule;
    const Port out_port = route != nullptr ? route->actions->list[0].as<action::Output>()->port : in_port;
    if (out_port != in_port) transmit(index, out_port, frame);
  }

  void transmit(size_t index, Port port, ByteView frame) {
    const size_t size = switches_.size();
    const size_t row = index - (index % columns_);
    const std::array<size_t, kLinks> neighbours{row + ((index + 1) % columns_),
                                                row + ((index + columns_ - 1) % columns_), (index + columns_) % size,
                                                (index + size - columns_) % size};
    const size_t next = neighbours.at(port - 1);
    if (switches_[next].channel) receive(next, ((port - 1) ^ 1) + 1, frame);
  }

  Loop loop_;
  size_t columns_;
  std::deque<Switch> switches_;
  std::vector<Switch*> writers_;
  Pipeline routes_;
  std::vector<Bytes> records_;
  openflow::ActionCache cache_;
};

}  // namespace
}  // namespace flowproof

int main(int argc, char** argv) {
  try {
    const std::vector<std::string> words(argv + 1, argv + argc);
    (void)std::signal(SIGPIPE, SIG_IGN);
    flowproof::Torus(flowproof::parse_dial_address(words.at(0)), std::stoul(words.at(1)), std::stoul(words.at(2)),
                     std::stoul(words.at(3)))
        .run();
  } catch (const std::exception& error) {
    (void)std::fputs(error.what(), stderr);
    return 2;
  }
}
