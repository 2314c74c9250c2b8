#include "cluster/bus.h"

#include <nats/nats.h>

#include <condition_variable>
#include <mutex>
#include <thread>

#include "base/error.h"
#include "base/text.h"
#include "io/log.h"
#include "io/loop.h"

namespace flowproof::cluster {
namespace {

using namespace std::chrono_literals;
using Kind = ClusterMessage::Kind;

// A probe that came later than this could meet rules that it was not meant for.
constexpr Duration kStale = 250ms;
constexpr size_t kMaxWaiting = 16384;
constexpr int64_t kPatienceMs = 2000;

template <class Object>
using Owned = std::unique_ptr<Object, void (*)(Object*)>;

std::string_view body_of(const natsMsg* message) {
  return {natsMsg_GetData(message), static_cast<size_t>(natsMsg_GetDataLength(message))};
}

}  // namespace

class Bus::State {
 public:
  State(const std::string& url, const std::string& name, InstanceId instance, Handlers handlers)
      : bucket_("flowproof-" + name), prefix_("flowproof." + name), handlers_(std::move(handlers)) {
    connect(url);
    const std::string own = fmt::format("{}.{}", prefix_, instance_text(instance));
    subscribe(prefix_ + ".member", receive<Kind::kRecord>);
    subscribe(fmt::format("$KV.{}.>", bucket_), receive<Kind::kRecord>);
    subscribe(own + ".inject", receive<Kind::kInject>);
    subscribe(own + ".caught", receive<Kind::kCaught>);
    subscribe(own + ".ask", answer);
    // If it can be had now, the monitor knows the rest of the network before its own switches come.
    open_bucket();
    sender_ = std::jthread([this](const std::stop_token& stop) { keep_sending(stop); });
  }
  State(const State&) = delete;
  State& operator=(const State&) = delete;

  ~State() {
    sender_.request_stop();
    sender_.join();
    natsConnection_Close(connection_.get());
    // The library's threads must have left our handlers.
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [&] { return delivering_ == 0; });
  }

  void send(std::vector<ClusterMessage> messages) {
    const std::scoped_lock lock(mutex_);
    for (ClusterMessage& message : messages) {
      if (waiting_.size() < kMaxWaiting) waiting_.emplace_back(clock_now(), std::move(message));
    }
    changed_.notify_all();
  }

  std::optional<std::string> ask(InstanceId instance, const std::string& question) {
    natsMsg* reply = nullptr;
    const std::string subject = fmt::format("{}.{}.ask", prefix_, instance_text(instance));
    if (!is_connected() || natsConnection_Request(&reply, connection_.get(), subject.c_str(), question.data(),
                                                  static_cast<int>(question.size()), kPatienceMs) != NATS_OK) {
      return std::nullopt;
    }
    const Owned<natsMsg> owned(reply, natsMsg_Destroy);
    return std::string(body_of(reply));
  }

 private:
  void connect(const std::string& url) {
    natsOptions* options = nullptr;
    natsOptions_Create(&options);
    const Owned<natsOptions> owned(options, natsOptions_Destroy);
    std::vector<std::string> urls;
    for (const std::string_view one : split(url, ",")) urls.emplace_back(one);
    std::vector<const char*> servers;
    for (const std::string& one : urls) servers.push_back(one.c_str());
    natsOptions_SetServers(options, servers.data(), static_cast<int>(servers.size()));
    natsOptions_SetSecure(options, url.starts_with("tls://"));
    natsOptions_SetName(options, "flowproof");
    natsOptions_SetSendAsap(options, true);
    natsOptions_SetTimeout(options, kPatienceMs / 2);
    natsOptions_SetWriteDeadline(options, kPatienceMs);
    natsOptions_SetPingInterval(options, kPatienceMs);
    natsOptions_SetMaxReconnect(options, -1);
    natsOptions_SetReconnectWait(options, 250);
    natsOptions_SetErrorHandler(options, [](natsConnection*, natsSubscription*, natsStatus, void*) {}, nullptr);
    // With a callback, the first connection is tried again in the background like any later one.
    natsOptions_SetRetryOnFailedConnect(options, true, [](natsConnection*, void*) {}, nullptr);
    natsConnection* connection = nullptr;
    const natsStatus status = natsConnection_Connect(&connection, options);
    connection_.reset(connection);
    if (status != NATS_OK && status != NATS_NOT_YET_CONNECTED)
      throw Error(fmt::format("--cluster: {}", natsStatus_GetText(status)));
  }

  bool is_connected() const { return natsConnection_Status(connection_.get()) == NATS_CONN_STATUS_CONNECTED; }

  void subscribe(const std::string& subject, natsMsgHandler handler) {
    natsSubscription* subscription = nullptr;
    if (natsConnection_Subscribe(&subscription, connection_.get(), subject.c_str(), handler, this) != NATS_OK) return;
    subscriptions_.emplace_back(subscription, natsSubscription_Destroy);
    const auto on_complete = [](void* closure) {
      auto& self = *static_cast<State*>(closure);
      const std::scoped_lock lock(self.mutex_);
      --self.delivering_;
      self.changed_.notify_all();
    };
    const std::scoped_lock lock(mutex_);
    delivering_ += static_cast<size_t>(natsSubscription_SetOnCompleteCB(subscription, on_complete, this) == NATS_OK);
  }

  template <Kind kKind>
  static void receive(natsConnection* /*connection*/, natsSubscription* /*subscription*/, natsMsg* message,
                      void* self) {
    const Owned<natsMsg> owned(message, natsMsg_Destroy);
    const std::string_view body = body_of(message);
    static_cast<State*>(self)->handlers_.on_message({.kind = kKind, .body = Bytes(body.begin(), body.end())});
  }

  static void answer(natsConnection* connection, natsSubscription* /*subscription*/, natsMsg* message, void* self) {
    const Owned<natsMsg> owned(message, natsMsg_Destroy);
    if (natsMsg_GetReply(message) == nullptr) return;
    const std::string reply = static_cast<State*>(self)->handlers_.on_question(std::string(body_of(message)));
    natsConnection_Publish(connection, natsMsg_GetReply(message), reply.data(), static_cast<int>(reply.size()));
  }

  // JetStream keeps the latest record of each switch, as they are published on its bucket's subjects.
  void open_bucket() {
    if (!is_connected()) {
      has_bucket_ = false;
      return;
    }
    if (std::exchange(has_bucket_, true)) return;
    jsOptions options;
    jsOptions_Init(&options);
    options.Wait = kPatienceMs / 4;
    jsCtx* context = nullptr;
    if (natsConnection_JetStream(&context, connection_.get(), &options) != NATS_OK) return;
    const Owned<jsCtx> owned_context(context, jsCtx_Destroy);
    kvConfig config;
    kvConfig_Init(&config);
    config.Bucket = bucket_.c_str();
    config.TTL = std::chrono::nanoseconds(10min).count();
    kvStore* bucket = nullptr;
    if (js_KeyValue(&bucket, context, config.Bucket) != NATS_OK &&
        js_CreateKeyValue(&bucket, context, &config) != NATS_OK)
      return log_warning("NATS has no JetStream, so the cluster remembers nothing of instances that have gone");
    const Owned<kvStore> owned_bucket(bucket, kvStore_Destroy);
    kvWatcher* watcher = nullptr;
    if (kvStore_WatchAll(&watcher, bucket, nullptr) != NATS_OK) return;
    const Owned<kvWatcher> owned_watcher(watcher, kvWatcher_Destroy);
    for (kvEntry* entry = nullptr; kvWatcher_Next(&entry, watcher, options.Wait) == NATS_OK && entry != nullptr;) {
      const Owned<kvEntry> owned(entry, kvEntry_Destroy);
      const auto* value = static_cast<const uint8_t*>(kvEntry_Value(entry));
      handlers_.on_message({.kind = Kind::kStored, .body = Bytes(value, value + std::max(0, kvEntry_ValueLen(entry)))});
    }
  }

  std::string subject_of(const ClusterMessage& message) const {
    if (message.kind == Kind::kInject) return fmt::format("{}.{}.inject", prefix_, message.key);
    if (message.kind == Kind::kCaught) return fmt::format("{}.{}.caught", prefix_, message.key);
    return message.key.starts_with("member.") ? prefix_ + ".member" : fmt::format("$KV.{}.{}", bucket_, message.key);
  }

  void keep_sending(const std::stop_token& stop) {
    for (bool last = false; !last;) {
      std::unique_lock lock(mutex_);
      changed_.wait(lock, stop, [&] { return !waiting_.empty(); });
      last = stop.stop_requested();
      const auto lot = std::exchange(waiting_, {});
      lock.unlock();
      if (!last) open_bucket();
      for (const auto& [queued, message] : lot) {
        if (!is_connected() || (message.kind != Kind::kRecord && clock_now() > queued + kStale)) continue;
        natsConnection_Publish(connection_.get(), subject_of(message).c_str(), message.body.data(),
                               static_cast<int>(message.body.size()));
      }
    }
  }

  std::string bucket_;
  std::string prefix_;
  Handlers handlers_;
  Owned<natsConnection> connection_{nullptr, natsConnection_Destroy};
  std::vector<Owned<natsSubscription>> subscriptions_;
  bool has_bucket_ = false;

  std::mutex mutex_;
  std::condition_variable_any changed_;
  std::vector<std::pair<Time, ClusterMessage>> waiting_;
  size_t delivering_ = 0;
  std::jthread sender_;
};

void Bus::check(const std::string& url, const std::string& cluster_name) {
  const auto is_url = [](std::string_view one) {
    return (one.starts_with("nats://") || one.starts_with("tls://")) && !one.ends_with('/');
  };
  // The text is not repeated, as it may hold a password.
  if (split(url, ",").empty() || !std::ranges::all_of(split(url, ","), is_url))
    throw Error("expected nats://HOST:PORT or tls://HOST:PORT");
  const auto is_plain = [](unsigned char c) { return std::isalnum(c) != 0 || c == '-' || c == '_'; };
  if (cluster_name.empty() || !std::ranges::all_of(cluster_name, is_plain))
    throw Error("a cluster's name is letters, digits, dashes and underscores");
}

Bus::Bus(const std::string& url, const std::string& cluster_name, InstanceId instance, Handlers handlers) {
  check(url, cluster_name);
  state_ = std::make_unique<State>(url, cluster_name, instance, std::move(handlers));
}

Bus::~Bus() = default;

void Bus::send(std::vector<ClusterMessage> messages) {
  if (!messages.empty()) state_->send(std::move(messages));
}

std::optional<std::string> Bus::ask(InstanceId instance, const std::string& question) {
  return state_->ask(instance, question);
}

}  // namespace flowproof::cluster
