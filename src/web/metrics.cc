#include "web/metrics.h"

#include <prometheus/text_serializer.h>

namespace flowproof::web {
namespace {

using prometheus::ClientMetric;
using prometheus::MetricType;
using Labels = std::vector<ClientMetric::Label>;

Labels with(Labels labels, std::string name, std::string value) {
  labels.push_back({std::move(name), std::move(value)});
  return labels;
}

class Families {
 public:
  std::vector<prometheus::MetricFamily> all;

  // A counter if the name says so.
  void add(const std::string& name, const char* help, const Labels& labels, const Json& value) {
    ClientMetric& metric = add(name, help, name.ends_with("_total") ? MetricType::Counter : MetricType::Gauge, labels);
    metric.counter.value = metric.gauge.value = value.is_boolean() ? (value == true ? 1 : 0) : value.get<double>();
  }

  void add_histogram(const std::string& name, const char* help, const Labels& labels, const Json& times) {
    ClientMetric::Histogram& histogram = add(name, help, MetricType::Histogram, labels).histogram;
    histogram.sample_sum = times.at("sum_ms").get<double>() / 1000;
    const Json& bounds = times.at("bounds_ms");
    for (const Json& count : times.at("counts")) {
      const size_t index = histogram.bucket.size();
      histogram.sample_count += count.get<uint64_t>();
      histogram.bucket.push_back({histogram.sample_count, index < bounds.size()
                                                              ? bounds[index].get<double>() / 1000
                                                              : std::numeric_limits<double>::infinity()});
    }
  }

 private:
  ClientMetric& add(const std::string& name, const char* help, MetricType type, const Labels& labels) {
    const auto [known, is_new] = places_.try_emplace(name, all.size());
    if (is_new) all.push_back({"flowproof_" + name, help, type});
    ClientMetric& metric = all[known->second].metric.emplace_back();
    metric.label = labels;
    return metric;
  }

  std::map<std::string, size_t> places_;
};

void add_switch(Families& out, const Json& one, const Labels& labels) {
  const auto seconds = [](const Json& milliseconds) { return milliseconds.get<double>() / 1000; };
  out.add("switch_connected", "Whether the switch is connected.", labels, one.at("connected"));
  out.add("switch_degraded", "Reasons why some checks of the switch cannot be made.", labels,
          one.at("degraded").size());
  out.add("rules", "Rules that the controller has asked for.", labels, one.at("rules"));
  out.add("rules_watched", "Rules that are being probed.", labels, one.at("watched"));
  for (const auto& [verdict, count] : one.at("verdicts").items())
    out.add("rule_verdicts", "Rules by whether they can be proved.", with(labels, "verdict", verdict), count);
  out.add("probes_total", "Probes sent.", labels, one.at("probes"));
  out.add("cycle_seconds", "How long the last round of all rules took.", labels, seconds(one.at("cycle_ms")));
  out.add("round_trip_seconds", "The usual round trip of a probe.", labels, seconds(one.at("round_trip_ms")));
  out.add("tagged_packets_total", "Real packets that carried a probe tag.", labels, one.at("tagged_packets"));
  const Json& changes = one.at("changes");
  for (const char* result : {"proved", "assumed", "unconfirmed", "refused"})
    out.add("changes_total", "Changes of rules, by how they ended.", with(labels, "result", result),
            changes.at(result));
  out.add("changes_open", "Changes that are not in the data plane yet.", labels, changes.at("open"));
  out.add("barrier_timeouts_total", "Barrier replies that were let go unconfirmed.", labels,
          changes.at("barrier_timeouts"));
  out.add_histogram("time_to_data_plane_seconds", "From a change's arrival to its proof.", labels,
                    changes.at("time_to_data_plane"));
}

void add_traffic(Families& out, const Json& status) {
  for (const char* result : {"right", "strayed", "unjudged", "malformed"}) {
    for (const char* source : {"tags", "sflow"}) {
      if (!status.contains(source)) continue;
      out.add("traffic_samples_total", "Tag reports and sFlow samples, by their result.",
              {{"source", source}, {"result", result}}, status[source].at(result));
    }
    if (status.contains("cache") && result != std::string_view("malformed"))
      out.add("cache_entries", "Datapath entries at the last check.", {{"result", result}}, status["cache"].at(result));
  }
}

}  // namespace

std::string metrics_text(const Json& given) {
  // Names from switches need not be UTF-8, and this makes them so.
  const Json status = Json::parse(dump_json(given));
  Families out;
  out.add("build_info", "The running version.", {{"version", FLOWPROOF_VERSION}}, 1);
  out.add("ready", "Whether the links are known and our own rules work.", {}, status.at("ready"));
  out.add("memory_bytes", "Resident memory.", {}, status.at("memory_mib").get<double>() * (1 << 20));

  for (const Json& one : status.at("per_switch")) {
    const std::string id = one.at("dp_id");
    const Labels labels{{"dp_id", fmt::format("{:#x}", std::stoull(id, nullptr, 16))}, {"dp_name", one.at("switch")}};
    add_switch(out, one, labels);
    for (const auto& [kind, tally] : one.at("fault_kinds").items()) {
      out.add("faults_open", "Faults that have not recovered.", with(labels, "kind", kind), tally.at("open"));
      out.add("faults_total", "Faults reported.", with(labels, "kind", kind), tally.at("found"));
    }
  }
  for (const char* state : {"up", "dead", "unknown"}) {
    const auto is_so = [&](const Json& link) { return link.at("state") == state; };
    out.add("links", "Links between switches.", {{"state", state}}, std::ranges::count_if(status.at("links"), is_so));
  }
  add_traffic(out, status);
  if (status.contains("cluster")) {
    out.add("cluster_connected", "Whether NATS answers.", {}, status["cluster"].at("connected"));
    out.add("cluster_instances", "Instances in reach, this one included.", {},
            status["cluster"].at("instances").size());
  }
  if (status.contains("state_writable"))
    out.add("state_writable", "Whether the state folder can be written.", {}, status["state_writable"]);
  return prometheus::TextSerializer().Serialize(out.all);
}

}  // namespace flowproof::web
