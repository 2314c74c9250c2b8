#include "web/api.h"

#include "base/embedded.h"
#include "base/text.h"
#include "io/loop.h"
#include "update/update_desk.h"
#include "web/gate.h"
#include "web/metrics.h"

namespace flowproof {
std::span<const EmbeddedFile> page_files();
}  // namespace flowproof

namespace flowproof::web {
namespace {

Response json_response(const Json& json) { return {.body = dump_json(json) + "\n"}; }

Response page_file(const std::vector<std::string>& path) {
  static const std::map<std::string_view, const char*> kTypes{{".html", "text/html; charset=utf-8"},
                                                              {".js", "text/javascript; charset=utf-8"},
                                                              {".css", "text/css; charset=utf-8"},
                                                              {".svg", "image/svg+xml"}};
  for (const auto& [name, content] : page_files()) {
    if (path.size() <= 1 && name == (path.empty() ? "index.html" : path[0]))
      return {.type = kTypes.at(name.substr(name.rfind('.'))), .body = std::string(content)};
  }
  throw NotFound("there is no such page");
}

Response guarded(const std::function<Response()>& work) {
  try {
    return work();
  } catch (const NotFound& error) {
    return error_response(404, error.what());
  } catch (const Error& error) {
    return error_response(400, error.what());
  } catch (const Unavailable& error) {
    return error_response(503, error.what());
  } catch (const std::exception& error) {
    return error_response(500, error.what());
  }
}

}  // namespace

Response Api::handle(const Request& request) {
  return guarded([&] { return route(request); });
}

std::string Api::answer_instance(const std::string& target) {
  return guarded([&] { return json_response(read(Query(target), false)); }).body;
}

Response Api::route(const Request& request) {
  using Path = std::vector<std::string>;
  Query query(request.target);
  const bool is_api = query.path.size() > 2 && query.path[0] == "api" && query.path[1] == "v1";
  if (is_api) query.path.erase(query.path.begin(), query.path.begin() + 2);
  if (is_api && query.path[0] == "updates") return route_updates(request, query);
  if (request.method != "GET" && request.method != "HEAD") return error_response(405, "this route takes GET");
  if (is_api && query.path == Path{"events"}) {
    constexpr size_t kMaxEvents = 10'000;
    return {.body = sources_.history.events({.after_id = query.number("since", 0),
                                             .after_time = query.seconds("since_time"),
                                             .limit = query.number("limit", 1000, kMaxEvents),
                                             .latest = query.number("latest", 0, 1) != 0,
                                             .notable_only = query.number("notable", 0, 1) != 0})};
  }
  if (is_api) return json_response(read(query, true));
  if (query.path == Path{"metrics"})
    return {.type = "text/plain; version=0.0.4; charset=utf-8", .body = metrics_text(own_status())};
  if (query.path == Path{"healthz"} || query.path == Path{"readyz"}) {
    bool ready = false;
    sources_.tasks.run([&](Monitor& monitor) { ready = monitor.is_ready(); });
    if (!ready && query.path[0] == "readyz")
      return error_response(503, "links or catch rules are still being confirmed");
    return json_response({{"status", "ok"}});
  }
  return page_file(query.path);
}

Response Api::route_updates(const Request& request, const Query& query) {
  const std::vector<std::string>& path = query.path;
  const bool posts = request.method == "POST";
  const bool cancels = path.size() == 3 && path[2] == "cancel";
  if (path.size() > 2 && !cancels) throw NotFound("there is no such route");
  if (posts ? path.size() == 2 : cancels || request.method != "GET")
    return error_response(405, "this route does not take that method");
  const Json body = posts && !cancels ? parse_json(request.body) : Json();
  UpdateDesk& desk = sources_.updates;
  Json result;
  sources_.tasks.run([&](Monitor& monitor) {
    if (cancels) {
      if (!desk.status(path[1]).is_null()) result = desk.cancel(monitor.update_scene(), path[1]);
    } else if (posts) {
      result = desk.submit(monitor.update_scene(), body);
    } else {
      result = path.size() == 1 ? Json{{"updates", desk.list()}} : desk.status(path[1], query.number("since", 0));
    }
  });
  if (result.is_null()) throw NotFound("there is no such update");
  return json_response(result);
}

Json Api::read(const Query& query, bool whole_cluster) {
  using Path = std::vector<std::string>;
  const Path& path = query.path;
  if (path == Path{"status"}) return status(whole_cluster);
  if (path == Path{"faults"}) return faults(whole_cluster);
  if (path == Path{"trace"}) return trace(query, whole_cluster);
  if (path.size() == 3 && path[0] == "switches" && path[2] == "rules") return rules(path[1], query, whole_cluster);
  throw NotFound("there is no such route");
}

}  // namespace flowproof::web
