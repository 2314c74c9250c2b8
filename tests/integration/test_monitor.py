"""The steady cycle, on real Open vSwitch."""
import signal
import socket
import struct
import time

import pytest

from rig import wire
from rig.base import wait_for
from rig.lab import read_pcap, write_network


def route(n, actions=None):
    return f"priority=100,ip,nw_dst=10.0.{n}.0/24,actions={actions or f'output:{1 + n % 4}'}"


def entry(n):
    return f"priority=100,ip,nw_dst=10.0.{n}.0/24"


ROUTES = [route(n) for n in range(20)]


def only_fault(monitor, **fields):
    fault = monitor.expect("fault", **fields)
    monitor.status()
    monitor.status()
    assert monitor.events("fault") == [fault]
    return fault


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_a_lost_rule_is_named_and_recovers(testbed, version):
    bed = testbed(version=version)
    bed.session().install(*ROUTES)
    assert bed.monitor.switch_status("hub")["watched"] == 20
    bed.lab.do("lose", "hub", entry(6))
    fault = only_fault(bed.monitor)
    assert fault | {"kind": "missing", "switch": "hub", "dp_id": "0000000000000001", "table": 0, "priority": 100,
                    "match": "ip,nw_dst=10.0.6.0/24", "actions": "output:3", "version": 1} == fault
    assert [one["port"] for one in fault["expected"]] == [3]
    bed.lab.do("mend", "hub")
    assert bed.monitor.expect("recovered")["match"] == fault["match"]
    assert not bed.session().of_type(wire.PACKET_IN)
    assert bed.lab.sent("hub", 5) == bed.lab.sent("s1", 2) == 0
    ids = [event["event_id"] for event in bed.monitor.events()]
    assert ids == list(range(1, len(ids) + 1))
    assert bed.monitor.stop() == 1


@pytest.mark.parametrize("intended, real, kind", [
    ("output:1", "output:2", "wrong_action"),
    ("output:1", "output:1,output:2", "wrong_action"),
    ("output:1,output:2", "output:1", "wrong_action"),
    ("mod_nw_src:1.1.1.1,output:1", "mod_nw_src:1.1.1.2,output:1", "wrong_action"),
    ("output:1", "drop", "wrong_action"),
    ("drop", None, "missing"),
    ("CONTROLLER:65535", None, "missing"),
    ("mod_vlan_vid:7,output:4", None, "missing"),
    ("group:1", None, "missing"),
    ("output:5", None, "missing"),
])
def test_each_kind_of_rule(testbed, intended, real, kind):
    bed = testbed(flows={"hub": ["group_id=1,type=select,bucket=output:1,bucket=output:2", route(1, intended),
                                 "priority=1,ip,actions=output:4"]})
    assert bed.monitor.switch_status("hub")["watched"] == 2
    bed.lab.do("misdirect", "hub", entry(1), real) if real else bed.lab.do("lose", "hub", entry(1))
    assert only_fault(bed.monitor, match="ip,nw_dst=10.0.1.0/24")["kind"] == kind
    assert not bed.session().of_type(wire.PACKET_IN)
    assert bed.lab.sent("hub", 5) == 0


def test_a_partly_broken_match_is_found_and_does_not_flap(testbed):
    bed = testbed(flows={"hub": ROUTES})
    bed.lab.do("narrow", "hub", entry(3), "nw_dst=10.0.3.0/25")
    fault = only_fault(bed.monitor, kind="missing", match="ip,nw_dst=10.0.3.0/24")
    assert bytes.fromhex(fault["probe"]["packet"])[33] >= 128
    bed.monitor.await_rounds("hub", 10)
    assert not bed.monitor.events("recovered")


def test_swapped_priorities_are_one_fault(testbed):
    middle = [f"priority=50,ip,nw_src=10.{n}.0.0/16,nw_dst=10.0.0.0/8,actions=output:3" for n in range(4)]
    bed = testbed(flows={"hub": ["priority=90,tcp,actions=output:1", *middle,
                                 "priority=10,ip,nw_dst=10.0.0.0/8,actions=output:2"]})
    bed.monitor.status()
    bed.lab.do("swap", "hub", "priority=90,tcp", "priority=10,ip,nw_dst=10.0.0.0/8")
    fault = only_fault(bed.monitor)
    assert (fault["kind"], fault["match"], fault["beaten_by"]["priority"]) == ("priority", "tcp", 10)


@pytest.mark.parametrize("lost", ["table=0,priority=5,ip", "table=1,priority=9,ip,nw_dst=10.0.2.0/24"])
def test_in_a_pipeline_only_the_broken_rule_is_blamed(testbed, lost):
    bed = testbed(flows={"hub": ["priority=5,ip,actions=goto_table:1", "priority=6,tcp,tp_dst=22,actions=drop"] + [
        f"table=1,priority=9,ip,nw_dst=10.0.{n}.0/24,actions=output:{1 + n}" for n in range(4)]})
    assert bed.monitor.switch_status("hub")["watched"] == 6
    bed.lab.do("lose", "hub", lost)
    fault = only_fault(bed.monitor)
    assert f"table={fault['table']},priority={fault['priority']},{fault['match']}" == lost


def test_a_dead_link_is_one_fault(testbed):
    bed = testbed(flows={"hub": [route(n) for n in range(200)]}, links=False)
    bed.monitor.status()
    bed.lab.do("cut", "hub:2")
    assert only_fault(bed.monitor, kind="link")["link"] == "hub:2 s2:1"
    bed.lab.do("lose", "hub", entry(0))
    assert bed.monitor.expect("fault", kind="missing")["match"] == "ip,nw_dst=10.0.0.0/24"
    bed.lab.do("splice", "hub:2")
    bed.monitor.expect("recovered", kind="link")
    assert len(bed.monitor.events("fault")) == 2


def test_a_broken_catcher_is_mended_and_no_rule_is_blamed(testbed):
    bed = testbed(flows={"hub": ROUTES})
    before = bed.lab.own_flows("s2")
    bed.lab.ofctl("del-flows", "s2")
    bed.monitor.expect("degraded", switch="s2", cause="catch_rules")
    bed.monitor.expect("restored", switch="s2")
    assert bed.lab.own_flows("s2") == before
    assert not bed.monitor.events("fault")


def test_a_switch_that_returns_nothing_is_degraded_not_faulty(testbed):
    bed = testbed(flows={"hub": ROUTES})
    bed.lab.do("manner", "s2", "loss=1")
    bed.monitor.expect("degraded", switch="s2")
    assert bed.monitor.switch_status("hub")["watched"] < 20
    bed.lab.do("manner", "s2", "none")
    bed.monitor.expect("restored", switch="s2")
    assert not bed.monitor.events("fault")


def test_lossy_probes_raise_no_false_alarm(testbed):
    bed = testbed(flows={"hub": ROUTES}, lab=["--manner", "loss=0.2"])
    bed.monitor.await_rounds("hub", 60)
    bed.lab.do("lose", "hub", entry(6))
    only_fault(bed.monitor, match="ip,nw_dst=10.0.6.0/24")


def test_rules_expire_as_they_would_without_probes(testbed):
    bed = testbed()
    bed.session().install("idle_timeout=2," + route(1), "hard_timeout=2," + route(2),
                          "send_flow_rem,idle_timeout=1," + route(3), "priority=1,ip,actions=output:1")
    wait_for(lambda: len(bed.lab.flows("hub")) == len(bed.lab.own_flows("hub")) + 1, "the rules to expire", 10)
    wait_for(lambda: bed.monitor.switch_status("hub")["rules"] == 1, "the model to follow")
    assert len(bed.session().of_type(wire.FLOW_REMOVED)) == 1
    assert not bed.monitor.events("fault")


def test_an_idle_rule_that_goes_before_its_time_is_a_fault(testbed):
    bed = testbed()
    bed.session().install("idle_timeout=60," + route(1))
    bed.lab.ofctl("del-flows", "hub", "ip,nw_dst=10.0.1.0/24")
    only_fault(bed.monitor, kind="missing")


@pytest.mark.parametrize("version", [1, 4])
def test_real_traffic_with_a_tag_is_delivered_and_reported(testbed, stack, version):
    bed = testbed(flows={"hub": [route(1, "mod_dl_src:02:00:00:00:00:99,output:6")]}, version=version)
    tos = int(next(flow for flow in bed.lab.own_flows("hub") if "nw_tos" in flow).split("nw_tos=")[1].split()[0])
    capture = bed.lab.capture("hub", 6)
    host = stack.enter_context(socket.socket(socket.AF_UNIX))
    host.connect(bed.lab.plug("hub", 5))
    frame = wire.udp_frame("10.0.1.1", tos, b"production")
    host.sendall(struct.pack("!H", len(frame)) + frame)
    assert bed.monitor.expect("tag_conflict", switch="hub", value=tos >> 2)["forwarded"]
    assert wait_for(lambda: read_pcap(capture), "the packet") == [frame[:11] + b"\x99" + frame[12:]]
    wait_for(lambda: not any(f"nw_tos={tos} " in flow for flow in bed.lab.own_flows("hub")), "another tag")
    assert not bed.monitor.events("fault")


@pytest.mark.parametrize("options", [["--fields", "2"], ["--tag", "vlan"], ["--tag", "pcp"],
                                     ["--tag", "dscp", "--tag", "src-mac"]], ids=str)
def test_other_tags(testbed, options):
    bed = testbed(flows={"hub": ROUTES + ["priority=7,arp,actions=output:1", route(30, "mod_nw_tos:32,output:1")]},
                  monitor=options)
    assert bed.monitor.switch_status("hub")["watched"] == (20 if "--fields" in options else 22)
    bed.lab.do("lose", "hub", entry(6))
    only_fault(bed.monitor, kind="missing", match="ip,nw_dst=10.0.6.0/24")
    assert not bed.session().of_type(wire.PACKET_IN)


def test_probes_avoid_a_top_priority_rule_at_their_catcher(testbed):
    bed = testbed(flows={"hub": ROUTES, "s1": ["priority=65535,udp,actions=output:2"]})
    assert bed.monitor.switch_status("hub")["watched"] == 20
    bed.monitor.await_rounds("hub", 10)
    assert bed.lab.sent("s1", 2) == 0
    assert not bed.monitor.events("fault")


def test_host_ports_are_used_only_if_allowed(testbed):
    flows = {"hub": ["priority=9,ip,in_port=1,actions=output:5", "priority=1,ip,actions=output:2"]}
    bed = testbed(flows=flows, monitor=["--http", 0])
    status = bed.monitor.switch_status("hub")
    assert status["verdicts"]["unobservable"] == 1 and "host" in next(iter(status["reasons"]))
    assert bed.lab.sent("hub", 5) == 0
    assert bed.monitor.api("switches/hub/rules")["total"] == 2
    assert bed.monitor.switch_status("hub")["reasons"] == status["reasons"]
    bed = testbed(flows=flows, monitor=["--allow-host-ports"])
    assert bed.monitor.switch_status("hub")["watched"] == 2
    assert wait_for(lambda: bed.lab.sent("hub", 5), "a probe at the host port")


def test_a_link_that_appears_is_found_and_recoloured_without_alarm(testbed, tmp_path):
    flows = {name: ["ip,nw_dst=10.0.0.1,actions=output:1"] for name in "abc"}
    bed = testbed(write_network(tmp_path / "n", "a:1 b:1\nb:2 c:1\n", flows, "a:2 c:2"), links=False)
    assert bed.monitor.events("ready")[-1]["colors"] == 2
    bed.lab.vsctl("add-port", "a", "x", "--", "set", "interface", "x", "type=dummy",
                  f"options:pstream=punix:{bed.lab.dir}/new")
    bed.lab.vsctl("add-port", "c", "y", "--", "set", "interface", "y", "type=dummy",
                  f"options:stream=unix:{bed.lab.dir}/new")
    assert bed.monitor.expect("ready", links=3)["colors"] == 3
    assert bed.monitor.status()["watched"] == 3
    assert not bed.monitor.events("fault")


def test_the_rate_is_kept(testbed):
    bed = testbed(flows={"hub": [route(n) for n in range(200)]}, monitor=["--rate", "100"])
    first = bed.monitor.status()
    last = bed.monitor.await_rounds("hub", 1)
    sent = last["per_switch"][0]["probes"] - first["per_switch"][0]["probes"]
    assert 0 < sent <= 100 * (last["time"] - first["time"]) + 10


def test_a_clean_exit_leaves_the_switches_as_they_were(testbed):
    bed = testbed(flows={"hub": ROUTES})
    assert bed.lab.own_flows("hub")
    assert bed.monitor.stop(signal.SIGINT) == 0
    assert not any(bed.lab.own_flows(name) for name in bed.lab.dp_ids)
    assert len(bed.lab.flows("hub")) == 20


def test_no_probe_reaches_a_host_while_the_monitor_leaves(testbed):
    bed = testbed(flows={"hub": ROUTES, **{f"s{n}": ["ip,actions=output:2"] for n in range(1, 5)}},
                  monitor=["--rate", 2000])
    bed.monitor.status()
    for _ in range(4):
        assert bed.monitor.stop() == 0
        bed.restart_monitor()
    assert [bed.lab.sent(f"s{n}", 2) for n in range(1, 5)] == [0] * 4


def test_a_fault_outlasts_a_reconnection(testbed):
    bed = testbed(flows={"hub": ROUTES})
    bed.lab.ofctl("del-flows", "hub", "ip,nw_dst=10.0.3.0/24")
    bed.monitor.expect("fault", match="ip,nw_dst=10.0.3.0/24")
    began = time.time()
    bed.session().close()
    bed.await_ready(began)
    assert bed.monitor.status()["open_faults"] == 1 and not bed.monitor.events("recovered")
    bed.session().install(route(3))
    assert bed.monitor.expect("recovered")["reason"] == "it works again"
    assert len(bed.monitor.events("fault")) == 1


def test_repair_mends_a_rule_and_gives_up_on_one_that_stays_broken(testbed):
    bed = testbed(flows={"hub": ROUTES}, monitor=["--repair"])
    bed.lab.do("lose", "hub", entry(1))
    bed.lab.do("lose", "hub", entry(2), "--lasting")
    assert bed.monitor.expect("recovered")["match"] == "ip,nw_dst=10.0.1.0/24"
    assert bed.monitor.expect("repair_failed")["match"] == "ip,nw_dst=10.0.2.0/24"
    assert len(bed.monitor.events("repair", match="ip,nw_dst=10.0.2.0/24")) == 3
