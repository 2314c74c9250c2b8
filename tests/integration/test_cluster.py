"""Two monitors, a real NATS server and real Open vSwitch. The middle switch of three belongs to the first monitor."""
import signal
import time
from urllib.parse import quote

import pytest

from rig.base import FLOWPROOF, run, wait_for
from rig.cluster import Cluster

ROUTE = "priority=100,ip,nw_dst=10.0.0.3"


def watched(monitor, name):
    return next((one["watched"] for one in monitor.api("status")["per_switch"] if one["switch"] == name), 0)


@pytest.fixture
def cluster(stack):
    cluster = stack.enter_context(Cluster("linear,3", ["s2"]))
    for monitor in cluster.monitors:
        monitor.expect("ready", switches=3, links=2)
    wait_for(lambda: cluster.monitors[0].switch_status("s2")["watched"] >= 2 and watched(cluster.monitors[1], "s2"),
             "probes")
    return cluster


def lose_route(cluster):
    cluster.lab.ofctl("del-flows", "s2", "ip,nw_dst=10.0.0.3")


def test_a_fault_is_found_across_owners_and_shown_by_both(cluster):
    first, second = cluster.monitors
    [path] = second.api("trace?switch=s1&flow=" + quote("in_port=2,udp,nw_dst=10.0.0.3,tp_dst=53"))["paths"]
    assert path["end"] == "delivered" and [len(hop["rules"]) for hop in path["hops"]] == [1, 1, 1]
    lose_route(cluster)
    fault = first.expect("fault", switch="s2", kind="missing", match="ip,nw_dst=10.0.0.3")
    assert first.api("faults") == second.api("faults") == {"faults": [fault]}
    for monitor in first, second:
        assert [one["switch"] for one in monitor.api("status")["per_switch"]] == ["s1", "s2", "s3"]
    wait_for(lambda: second.api("switches/s2/rules?verdict=faulty")["matching"] == 1, "the rule at the other instance")

    cluster.lab.do("cut", "s2:1")
    wait_for(lambda: len(cluster.events("fault")) == 2, "the link")
    first.await_rounds("s2", 20)
    second.await_clock(max(fault["time"] for fault in cluster.events("fault")) + 1)
    assert [one["kind"] for one in cluster.events("fault")] == ["missing", "link"]
    assert not any(session.of_type(10) for session in cluster.controller.sessions)


def test_when_an_instance_dies_the_other_takes_over(cluster):
    first, second = cluster.monitors
    second.stop(signal.SIGKILL)
    first.expect("instance_left")
    wait_for(lambda: first.switch_status("s2")["verdicts"]["unobservable"] == 3, "rules without a neighbour")
    assert run(FLOWPROOF, "status", "--http", first.url).startswith("No open fault; 2 switches not checked")
    began = time.time()
    for name in "s1", "s3":
        cluster.connect(name, first)
    first.expect("ready", began, switches=3, links=2)
    assert not first.events("fault")
    lose_route(cluster)
    assert first.expect("fault")["match"] == "ip,nw_dst=10.0.0.3"


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_without_nats_proxying_goes_on_and_nothing_is_faulty(cluster, how):
    first = cluster.monitors[0]
    cluster.nats.process.send_signal(how)
    try:
        first.expect("degraded", cause="cluster")
        wait_for(lambda: first.switch_status("s2")["verdicts"]["unobservable"] == 3, "rules without a neighbour")
        cluster.controller.session(2).install("priority=5,ip,nw_dst=10.0.0.9,actions=output:1")
        assert len(cluster.lab.flows("s2")) - len(cluster.lab.own_flows("s2")) == 4
    finally:
        cluster.nats.process.send_signal(signal.SIGCONT)
    if how == signal.SIGKILL:
        cluster.start_nats()
    wait_for(lambda: watched(first, "s2") >= 3, "probes again")
    assert not cluster.events("fault")
    lose_route(cluster)
    first.expect("fault", switch="s2")


def test_a_switch_with_two_connections_has_one_watcher(cluster):
    first, second = cluster.monitors
    old = cluster.controller.session(2)
    cluster.connect("s2", first, second)
    first.expect("degraded", cause="other_instance")
    wait_for(lambda: second.switch_status("s2")["watched"] >= 2, "probes")
    old.install(f"delete_strict {ROUTE}")
    wait_for(lambda: second.switch_status("s2")["rules"] == 2, "the change")
    second.stop(signal.SIGKILL)
    first.expect("restored", cause="other_instance")
    assert first.switch_status("s2")["rules"] == 2
    assert not cluster.events("fault")
