#include "host/clsact.h"

#include <arpa/inet.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>

#include <cerrno>

#include "host/netlink.h"

namespace flowproof::host {
namespace {

// Ends a filter's name, so that whichever run removes the last filter knows that the queueing discipline is ours.
constexpr std::string_view kOwnQdiscMark = "+clsact";

int change_qdisc(Netlink& kernel, int device, uint16_t type, uint16_t flags) {
  const tcmsg header{.tcm_ifindex = device, .tcm_handle = TC_H_MAKE(TC_H_CLSACT, 0), .tcm_parent = TC_H_CLSACT};
  return kernel.ask(type, flags, NetlinkBody(bytes_of_plain(header)).add_text(TCA_KIND, "clsact"));
}

NetlinkBody filter_request(int device, Side side, uint16_t priority, uint32_t handle) {
  const tcmsg header{.tcm_ifindex = device,
                     .tcm_handle = handle,
                     .tcm_parent = TC_H_MAKE(TC_H_CLSACT, side == Side::kIngress ? TC_H_MIN_INGRESS : TC_H_MIN_EGRESS),
                     .tcm_info = priority == 0 ? 0 : TC_H_MAKE(uint32_t{priority} << 16, htons(ETH_P_ALL))};
  return NetlinkBody(bytes_of_plain(header));
}

std::vector<ChainEntry> filters_on_both_sides(int device) {
  std::vector<ChainEntry> filters = list_filters(device, Side::kIngress);
  for (ChainEntry& filter : list_filters(device, Side::kEgress)) filters.push_back(std::move(filter));
  return filters;
}

}  // namespace

std::vector<ChainEntry> list_filters(int device, Side side) {
  std::vector<ChainEntry> filters;
  Netlink(NETLINK_ROUTE)
      .dump(RTM_GETTFILTER, filter_request(device, side, 0, 0), [&](uint16_t /*type*/, ByteView body) {
        const auto header = read_plain<tcmsg>(body);
        if (header.tcm_handle == 0) return;  // only the heading of a priority
        ChainEntry& filter = filters.emplace_back();
        filter.priority = static_cast<uint16_t>(header.tcm_info >> 16);
        filter.handle = header.tcm_handle;
        const NetlinkAttributes attributes(body, sizeof header);
        if (attributes.text(TCA_KIND) != "bpf") return;
        filter.id = attributes.nested(TCA_OPTIONS).number(TCA_BPF_ID);
        filter.name = attributes.nested(TCA_OPTIONS).text(TCA_BPF_NAME);
        filter.is_on_our_qdisc = filter.name.ends_with(kOwnQdiscMark);
        if (filter.is_on_our_qdisc) filter.name.resize(filter.name.size() - kOwnQdiscMark.size());
      });
  return filters;
}

int add_filter(int device, Side side, uint16_t priority, const Program& program, const ChainEntry* replaced) {
  Netlink kernel(NETLINK_ROUTE);
  int failure = change_qdisc(kernel, device, RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL);
  const bool is_new = failure == 0;
  if (!is_new && failure != EEXIST) return failure;
  // An empty change succeeds only on one of the same kind. The ingress kind would take an egress filter as its own.
  if (!is_new && change_qdisc(kernel, device, RTM_NEWQDISC, 0) != 0) return EBUSY;
  const bool is_ours = is_new || std::ranges::any_of(filters_on_both_sides(device), &ChainEntry::is_on_our_qdisc);

  NetlinkBody options;
  options.add_number(TCA_BPF_FD, program.descriptor)
      .add_text(TCA_BPF_NAME, program.name + std::string(is_ours ? kOwnQdiscMark : ""))
      .add_number(TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT);
  NetlinkBody request = replaced != nullptr ? filter_request(device, side, replaced->priority, replaced->handle)
                                            : filter_request(device, side, priority, 0);
  request.add_text(TCA_KIND, "bpf").add_nested(TCA_OPTIONS, options);
  failure = kernel.ask(RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_REPLACE, request);
  if (failure != 0 && is_new) change_qdisc(kernel, device, RTM_DELQDISC, 0);
  return failure;
}

int remove_filter(int device, Side side, const ChainEntry& filter) {
  Netlink kernel(NETLINK_ROUTE);
  if (filter.is_on_our_qdisc && filters_on_both_sides(device).size() == 1)
    return change_qdisc(kernel, device, RTM_DELQDISC, 0);
  return kernel.ask(RTM_DELTFILTER, 0,
                    filter_request(device, side, filter.priority, filter.handle).add_text(TCA_KIND, "bpf"));
}

}  // namespace flowproof::host
