// Carries a cluster's messages over NATS. Nothing here ever waits for NATS on the caller's thread, except ask():
// while it is down or slow, messages are lost, which the cluster is built to bear.
#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "service/cluster_view.h"

namespace flowproof::cluster {

class Bus {
 public:
  // Both are called on the client library's threads.
  struct Handlers {
    std::function<void(ClusterMessage)> on_message;
    std::function<std::string(const std::string& question)> on_question;
  };

  // `url` is nats://[USER:PASSWORD@]HOST:PORT or tls://…, or several with commas. Throws Error only for a bad one.
  Bus(const std::string& url, const std::string& cluster_name, InstanceId instance, Handlers handlers);
  Bus(const Bus&) = delete;
  Bus& operator=(const Bus&) = delete;
  ~Bus();

  void send(std::vector<ClusterMessage> messages);
  // Null if the instance does not answer in time.
  std::optional<std::string> ask(InstanceId instance, const std::string& question);

  // Throws Error.
  static void check(const std::string& url, const std::string& cluster_name);

 private:
  class State;
  std::unique_ptr<State> state_;
};

}  // namespace flowproof::cluster
