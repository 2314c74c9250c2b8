#include "io/exchange.h"

#include <filesystem>

#include "base/error.h"
#include "base/input.h"
#include "base/text.h"
#include "network/event.h"
#include "source/relay.h"

namespace flowproof {
namespace {

// Calls take() first with nothing and then with whatever arrives, until it returns true.
void converse(const Address& address, const TlsFiles& tls, const std::function<bool(Channel&, ByteView)>& take) {
  constexpr Duration kPatience = std::chrono::seconds(15);
  Loop loop;
  std::string failure;
  SharedChannel open;
  Time heard = clock_now();
  const auto fail = [&](const std::string& why) {
    failure = why;
    loop.stop();
  };
  Loop::Timer timer(loop, [&] {
    if (clock_now() >= heard + kPatience) return fail("it does not answer");
    timer.no_later_than(heard + kPatience);
  });
  timer.no_later_than(heard + kPatience);
  const auto on_data = [&](ByteView bytes) {
    heard = clock_now();
    if (take(*open, bytes)) loop.stop();
  };
  loop.dial(address, tls, [&](SharedChannel channel, const std::string& why) {
    if (!channel) return fail(why);
    open = std::move(channel);
    open->start({.on_data = on_data, .on_close = fail});
    on_data({});
  });
  loop.run();
  if (!failure.empty()) throw Error(fmt::format("{}: {}", address.text, failure));
}

Address control_address(const std::string& given) {
  std::filesystem::path path = given.starts_with("unix:") ? given.substr(5) : given;
  if (path.extension() == ".pid") path.replace_extension(fmt::format(".{}.ctl", trim(read_input(path).text)));
  return parse_dial_address("unix:" + path.string());
}

}  // namespace

std::string call_control(const std::string& socket, const std::string& command,
                         const std::vector<std::string>& arguments) {
  const Address address = control_address(socket);
  std::string text;
  Json reply;
  converse(address, {}, [&](Channel& channel, ByteView bytes) {
    if (bytes.empty()) {
      const std::string request = dump_json({{"id", 0}, {"method", command}, {"params", arguments}});
      channel.write(Bytes(request.begin(), request.end()));
    }
    text.append(bytes.begin(), bytes.end());
    if (text.size() > kMaxInputBytes || (!text.empty() && text[0] != '{'))
      throw Error(fmt::format("{}: this is not the control socket of ovs-vswitchd", address.text));
    // Once only, as a listing may have megabytes.
    if (text.ends_with('}')) reply = Json::parse(text, nullptr, false);
    return reply.is_object();
  });
  if (!reply.contains("result") || !reply["result"].is_string()) {
    const Json why = parse_json(text).value("error", Json());
    throw Error(fmt::format("{}: {}: {}", address.text, command,
                            printable(trim(why.is_string() ? why.get<std::string>() : dump_json(why)))));
  }
  return std::move(reply["result"].get_ref<std::string&>());
}

ReadBack read_switch(const Address& target, const TlsFiles& tls) {
  Relay relay(1, {.alone = true}, StampKey::random());
  ReadBack answers;
  converse(target, tls, [&](Channel& channel, ByteView bytes) {
    if (!relay.from_switch(bytes, clock_now())) throw Error(fmt::format("{}: it does not speak OpenFlow", target.text));
    channel.write(std::exchange(relay.to_switch, {}));
    bool done = false;
    for (const Notice& notice : std::exchange(relay.notices, {})) {
      if (notice.kind == Notice::Kind::kReply)
        done |= answers.take(static_cast<uint32_t>(notice.sequence), notice.message);
    }
    return done;
  });
  const std::string_view problem = answers.features ? describe(answers.problem()) : "the switch does not say who it is";
  if (!problem.empty()) throw Error(fmt::format("{}: {}", target.text, problem));
  return answers;
}

}  // namespace flowproof
