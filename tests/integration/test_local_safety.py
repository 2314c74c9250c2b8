"""Whatever the rules, the guests and the machine's other users do, the local route does no harm."""
import re
import signal

import pytest

from local_rules import CLSACT, UNPRIVILEGED, assert_quiet, await_switch, match, named, route, routes
from rig.base import ROOT, wait_for
from rig.guest import listen, traffic
from rig.lab import read_pcap
from rig.namespace import TCX_DROP, TCX_PASS, has_tcx

EACH_ATTACHMENT = pytest.mark.parametrize("prefix", [[], CLSACT], ids=["default", "clsact"])


@pytest.fixture
def tcx(root):
    if not has_tcx():
        pytest.skip("this kernel has no tcx")


def patch(machine, one, other):
    for (bridge, port), peer in (one, other), (other, one):
        machine.add_port(bridge, port, "type=patch", f"options:peer={peer[0]}-{peer[1]}")


def assert_delivers(sender, receiver):
    seen = len(receiver.received())
    sender.send(frame := traffic(receiver.address))
    assert wait_for(lambda: receiver.received()[seen:], "a guest's frame") == [frame]


UNSAFE = {"normal": "NORMAL", "meter": "meter:1,output:2", "patch": "output:5",
          "learn": "learn(table=9,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[],output:NXM_OF_IN_PORT[]),output:2",
          "conn": "ct(commit),output:2", "tunnel": "output:6", "trunc": "output(port=2,max_len=20)"}


def test_no_probe_is_sent_that_would_change_the_switch_or_leave_it(machine):
    machine.add_bridge("br0", ["meter=1,pktps,band=type=drop,rate=1000", *routes(2)], guests=3)
    machine.add_bridge("br1", ["actions=output:1"], guests=1)
    patch(machine, ("br0", 5), ("br1", 5))
    machine.add_port("br0", 6, "type=vxlan", "options:remote_ip=10.3.0.2")
    for number, actions in enumerate(UNSAFE.values()):
        # The upper rule is harmless itself, but its probe would fall to the lower one if it were lost.
        machine.install("br0", f"cookie=1,priority=8,ip,nw_dst=10.1.0.{number},actions={actions}",
                        f"cookie=1,priority=9,tcp,nw_dst=10.1.0.{number},actions=output:3")
    before = machine.flows("br0")
    audit = machine.audit("--bridge", "br0", "--diagnose")
    assert (audit.status, audit.summary["proved"], audit.summary["unprovable"]) == (0, 2, 2 * len(UNSAFE))
    for word in UNSAFE:
        assert sum(count for reason, count in audit.summary["reasons"].items() if word in reason.lower()) >= 2, word
    monitor = machine.monitor("--bridge", "br0")
    assert sum(await_switch(monitor, "br0", watched=2)["reasons"].values()) == 2 * len(UNSAFE)
    assert_quiet(machine, monitor)
    assert machine.packets("br0", "cookie=1/-1") == machine.packets("br1") == 0
    assert machine.flows("br0") == before and machine.appctl("dpctl/dump-conntrack") == ""


def test_no_probe_reaches_the_controller_even_when_a_rule_above_its_table_miss_is_lost(machine):
    flows = ["priority=0,actions=controller", "priority=7,arp,actions=controller,output:1", *routes(3)]
    machine.add_bridge("br0", flows, guests=3)
    expected = machine.expectation(br0=flows)
    audit = machine.audit()
    assert (audit.status, audit.summary["proved"]) == (0, 3)
    assert [count for reason, count in audit.summary["reasons"].items() if "controller" in reason] == [2]
    assert machine.packets("br0", "out_port=controller") == 0

    machine.install("br0", f"delete_strict priority=100,{match(2)}")
    audit = machine.audit("--expect", expected)
    assert (audit.status, audit.summary["proved"], named(audit.report)) == (1, 2, [("missing", match(2))])
    assert audit.report["faults"][0]["source"] == "table"
    monitor = machine.monitor("--expect", expected)
    assert monitor.expect("fault", kind="missing", source="table")["match"] == match(2)
    machine.install("br0", route(2))
    monitor.expect("recovered", match=match(2))

    machine.install("br0", f"priority=200,{match(3)},actions=controller")
    assert match(3) in monitor.expect("degraded", cause="table_differs")["detail"]
    audit = machine.audit("--expect", expected)
    assert (audit.status, audit.summary["proved"]) == (2, 2) and "its table is not as expected" in audit.log
    machine.install("br0", f"delete_strict priority=200,{match(3)}")
    monitor.expect("restored", cause="table_differs")
    assert len(monitor.events("fault")) == 1

    monitor.close()
    assert machine.packets("br0", "out_port=controller") == 0
    machine.install("br0", route(1, "controller"))
    audit = machine.audit("--expect", expected, "--repair")
    assert [(fault["kind"], fault["repaired"]) for fault in audit.report["faults"]] == [("wrong_action", True)]
    assert machine.audit("--expect", expected).status == 0


@pytest.mark.parametrize("action", ["mod_nw_tos:32", "mod_nw_src:10.9.9.9", "mod_dl_dst:02:00:00:00:00:09",
                                    "load:0x7->NXM_NX_REG0[]", "mod_vlan_vid:5"])
def test_an_action_that_the_switch_spells_otherwise_is_no_fault_of_its_table(machine, action):
    flows = [route(1), route(2, f"{action},output:2")]
    machine.add_bridge("br0", [*flows, f"priority=200,{match(2)},actions=controller"], guests=2)
    audit = machine.audit("--expect", machine.expectation(br0=flows))
    assert (audit.status, audit.report["faults"]) == (2, []) and "its table is not as expected" in audit.log


def test_a_probe_that_a_wrong_rule_sends_anywhere_reaches_no_guest(machine):
    machine.add_bridge("br0", [route(1, "flood"), route(2, "output:9"), route(3, "push_vlan:0x8100,all"),
                               route(4, "push_mpls:0x8847,output:1,output:2")], guests=2)
    machine.add_guest("br0", 3, "internal")
    machine.add_guest("br0", 4, "tap")
    behind = ["actions=output:1,output:2"]
    machine.add_bridge("br1", behind, guests=2)
    patch(machine, ("br0", 9), ("br1", 9))
    audit = machine.audit("--expect", machine.expectation(br0=routes(4), br1=behind))
    assert sorted(fault["match"] for fault in audit.report["faults"]) == [match(port) for port in range(1, 5)]
    assert machine.packets("br1") > 0 and machine.received() == []

    # Now it would teach the other bridge an address, so it is held back.
    machine.install("br1", "actions=NORMAL")
    machine.install("br0", route(1), route(3), route(4))
    seen = machine.packets("br1")
    audit = machine.audit("--bridge", "br0", "--expect", machine.expectation(br0=routes(4)))
    assert (audit.status, audit.summary["proved"], named(audit.report)) == (1, 3, [("wrong_action", match(2))])
    assert audit.report["faults"][0]["source"] == "table"
    assert machine.packets("br1") == seen and machine.received() == []


@pytest.mark.parametrize("where", ["br0", "br1"], ids=["on the bridge", "behind a patch port"])
def test_with_a_port_that_cannot_be_hooked_and_no_link_nothing_is_sent(machine, where):
    machine.add_bridge("br0", routes(2), guests=2)
    machine.add_bridge("br1")
    patch(machine, ("br0", 9), ("br1", 9))
    machine.add_port(where, 5, "type=dummy", f"options:tx_pcap={machine.work}/dummy.pcap")
    before = machine.flows("br0")
    audit = machine.audit("--bridge", "br0")
    assert (audit.status, audit.summary["proved"], audit.routes) == (2, 0, {"br0": "none"})
    assert f"{where}-5" in audit.log
    monitor = machine.monitor("--bridge", "br0", ready=False)
    assert f"{where}-5" in monitor.expect("degraded", switch="br0", cause="hooks")["detail"]
    await_switch(monitor, "br0", route="none", watched=0, probes=0)
    assert machine.flows("br0") == before and machine.packets("br0") == 0
    assert read_pcap(machine.work / "dummy.pcap") == []

    machine.vsctl("del-port", f"{where}-5")
    monitor.expect("restored", switch="br0", cause="hooks")
    await_switch(monitor, "br0", route="local", watched=2)
    assert_quiet(machine, monitor)


def test_without_privileges_it_says_what_is_missing(machine):
    machine.add_bridge("br0", routes(2), guests=2)
    audit = machine.audit(prefix=UNPRIVILEGED)
    assert (audit.status, audit.routes) == (2, {"br0": "none"}) and "CAP_" in audit.log
    monitor = machine.monitor(prefix=UNPRIVILEGED, ready=False)
    assert "CAP_" in monitor.expect("degraded", switch="br0", cause="hooks")["detail"]
    await_switch(monitor, "br0", route="none", watched=0, probes=0)
    assert len(machine.flows("br0")) == 2 and machine.packets("br0") == 0 and machine.received() == []


@pytest.mark.parametrize("lack", ["privileges", "hook"])
def test_where_there_are_links_it_falls_back_on_the_neighbour_route(machine, lack):
    for name in "br0", "br1", "br2":
        machine.add_bridge(name)
    machine.add_links((("br0", 1), ("br1", 1)), (("br0", 2), ("br2", 1)))
    machine.add_guest("br0", 3)
    machine.install("br0", *routes(2))
    if lack == "hook":
        machine.add_port("br0", 4, "type=dummy")
    prefix = UNPRIVILEGED * (lack == "privileges")
    audit = machine.audit(prefix=prefix)
    assert (audit.status, audit.summary["proved"], audit.routes["br0"]) == (0, 2, "neighbour")
    monitor = machine.monitor("--expect", machine.expectation(br0=routes(2), br1=[], br2=[]), prefix=prefix)
    monitor.expect("degraded", switch="br0", cause="hooks")
    await_switch(monitor, "br0", route="neighbour", watched=2)
    machine.install("br0", f"delete {match(2)}")
    monitor.expect("fault", kind="missing", match=match(2))
    assert monitor.stop() == 1 and len(monitor.events("fault")) == 1
    assert [len(machine.flows(name)) for name in ("br0", "br1", "br2")] == [1, 0, 0] and machine.received() == []


def test_a_guest_can_neither_forge_nor_replay_a_probe(machine):
    flows = [f"in_port=1,{route(2)}", "priority=1,in_port=3,actions=output:2", "priority=1,in_port=4,actions=output:3"]
    first, second, third, fourth = machine.add_bridge("br0", flows, guests=4)
    monitor = machine.monitor("--expect", machine.expectation(br0=flows), "--verbose", "--rate", 300)
    # No guest ever sees a probe. These get some from the machine's own side of a port.
    with listen(machine.namespace, first.device) as spy:
        probes = wait_for(lambda: len(seen := spy.received()) >= 10 and seen[:10], "probes")
    monitor.await_rounds("br0", 5)

    def replay(guest):
        for _ in range(5):
            guest.send(*probes)
            monitor.await_rounds("br0", 1)
    replay(fourth)  # to a port at which they are wrong
    assert monitor.events("fault") == []
    machine.install("br0", "delete in_port=1")
    fault = monitor.expect("fault", kind="missing")
    replay(third)  # to the port at which the lost rule's probes are awaited

    forgeries = [probe[:-1] + bytes([probe[-1] ^ 1]) for probe in probes] + [bytes.fromhex(fault["probe"]["packet"])]
    third.send(*forgeries)
    wait_for(lambda: second.received()[-len(forgeries):] == forgeries, "the forgeries, as any other traffic")
    monitor.await_rounds("br0", 5)
    assert monitor.events("fault") == [fault] and monitor.events("recovered") == []
    assert probes[0][-16:].hex() not in str(monitor.events()) + monitor.log.read_text() + monitor.output.read_text()


@EACH_ATTACHMENT
def test_another_users_tc_filters_keep_working(machine, prefix):
    first, second, third = machine.add_bridge("br0", routes(3), guests=3)
    space = machine.namespace

    def mirror(guest):
        space.tc(f"qdisc replace dev {guest.device} clsact")
        space.tc(f"filter add dev {guest.device} egress prio {10 if prefix else 1} protocol ip "
                 f"u32 match ip src 10.9.9.9 action mirred egress mirror dev {first.device}")
    mirror(second)
    monitor = machine.monitor(prefix=prefix)
    await_switch(monitor, "br0", watched=3, route="local")
    mirror(third)
    mirrored = [second, third]
    for guest in mirrored:
        assert_delivers(first, guest)
    assert first.received() == [traffic(guest.address) for guest in mirrored]
    assert_quiet(machine, monitor)
    assert monitor.stop() == 0
    left = space.all_attachments()
    assert set(left) == {guest.device for guest in mirrored}
    assert all("mirred" in str(lines) and not re.search("bpf|tcx", str(lines)) for lines in left.values())


def test_without_tcx_a_filter_that_no_hook_can_precede_is_left_alone(machine):
    first, second = machine.add_bridge("br0", routes(2), guests=2)
    machine.namespace.tc(f"qdisc add dev {second.device} clsact")
    machine.namespace.tc(f"filter add dev {second.device} egress prio 1 protocol ip u32 match u32 0 0 "
                         f"action mirred egress redirect dev {first.device}")
    before = machine.namespace.all_attachments()
    audit = machine.audit(prefix=CLSACT)
    assert (audit.status, audit.routes) == (2, {"br0": "none"}) and second.device in audit.log
    assert machine.namespace.all_attachments() == before and machine.received() == []


def test_another_users_bpf_programs_keep_working(tcx, machine):
    first, second, third = machine.add_bridge("br0", routes(3), guests=3)
    machine.namespace.attach(second.device, "egress", TCX_PASS)  # no program behind this one sees a frame
    machine.namespace.attach(third.device, "egress", TCX_DROP)
    before = machine.namespace.all_attachments()
    monitor = machine.monitor()
    await_switch(monitor, "br0", watched=3, route="local")
    first.send(traffic(third.address))
    assert_delivers(first, second)
    assert_quiet(machine, monitor)
    assert third.received() == []
    assert monitor.stop() == 0 and machine.namespace.all_attachments() == before


def test_policing_and_queues_keep_working(tcx, machine):
    first, second, third, fourth = machine.add_bridge("br0", routes(4), guests=4)

    def limit(policed, queued):
        machine.vsctl("set", "interface", policed.device, "ingress_policing_rate=100000",
                      "--", "set", "port", queued.device, "qos=@qos",
                      "--", "--id=@qos", "create", "qos", "type=linux-htb", "queues:0=@queue",
                      "--", "--id=@queue", "create", "queue", "other-config:max-rate=1000000")
    limit(first, second)
    monitor = machine.monitor()
    limit(third, fourth)
    await_switch(monitor, "br0", watched=4, route="local")
    assert_quiet(machine, monitor)
    for policed, queued in (first, second), (third, fourth):
        assert_delivers(policed, queued)
    assert monitor.stop() == 0
    for policed, queued in (first, second), (third, fourth):
        assert "qdisc ingress" in machine.namespace.tc(f"qdisc show dev {policed.device}")
        shown = machine.namespace.tc(f"-s class show dev {queued.device} classid 1:1")
        assert "ceil 1Mbit" in shown and re.findall(r"Sent \d+ bytes (\d+) pkt", shown) == ["1"]


def test_without_tcx_a_policed_port_keeps_its_policing(machine):
    first, _ = machine.add_bridge("br0", routes(2), guests=2)
    monitor = machine.monitor(prefix=CLSACT)
    await_switch(monitor, "br0", watched=2)
    machine.vsctl("set", "interface", first.device, "ingress_policing_rate=100000")
    assert first.device in monitor.expect("degraded", cause="hooks")["detail"]
    wait_for(lambda: "qdisc ingress" in machine.namespace.tc(f"qdisc show dev {first.device}"), "the policing")
    assert monitor.stop() == 0 and machine.received() == []


@EACH_ATTACHMENT
def test_after_kill_9_traffic_flows_and_the_next_run_clears_what_was_left(machine, prefix):
    first, second = machine.add_bridge("br0", routes(2), guests=2)
    for guest in first, second:
        guest.speak_ip(first, second)
    monitor = machine.monitor("--rate", 5000, prefix=prefix)
    monitor.await_rounds("br0", 2)
    # Probes are inside the switch when the monitor dies.
    machine.switch.process.send_signal(signal.SIGSTOP)
    try:
        with listen(machine.namespace) as spy:
            wait_for(spy.received, "a probe that waits for the switch")
        monitor.stop(signal.SIGKILL)
    finally:
        machine.switch.process.send_signal(signal.SIGCONT)
    assert first.ping(second) == 3 and machine.strays() == []
    assert machine.audit(prefix=prefix).summary["proved"] == 2
    assert machine.namespace.all_attachments() == {} and machine.strays() == []


@pytest.mark.parametrize("inside", [True, False], ids=["inside", "outside"])
def test_the_capabilities_of_the_systemd_unit_are_enough(machine, inside):
    unit = (ROOT / "packaging" / "flowproof-local.service.in").read_text()
    names = re.findall(r"^AmbientCapabilities=(.*)", unit, re.MULTILINE)[0].lower().replace("cap_", "+").split()
    as_service = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups", "--no-new-privs",
                  *(f"--{kind}=-all,{','.join(names)}" for kind in ("bounding-set", "inh-caps", "ambient-caps"))]
    first, _ = machine.add_bridge("br0", routes(3), guests=2)
    machine.add_guest("br0", 3, "internal")
    machine.monitor(inside=inside, prefix=as_service).stop(signal.SIGKILL)
    monitor = machine.monitor("--state-dir", machine.work, inside=inside, prefix=as_service)
    await_switch(monitor, "br0", route="local", watched=3, degraded=[])
    machine.corrupt_route(first, "10.0.0.3")
    monitor.expect("fault", match=match(3))
    assert monitor.stop() == 1 and machine.namespace.all_attachments() == {} and machine.strays() == []


def test_an_audit_beside_a_monitor_leaves_its_hooks_alone(machine):
    first, _ = machine.add_bridge("br0", routes(2), guests=2)
    monitor = machine.monitor()
    audit = machine.audit()
    assert audit.summary["proved"] == 2 if audit.status == 0 else "flowproof" in audit.log
    assert_quiet(machine, monitor)
    machine.corrupt_route(first, "10.0.0.2")
    monitor.expect("fault", match=match(2))


def test_mirrors_and_protected_ports_raise_no_alarm(machine):
    first, second, _, fourth = machine.add_bridge("br0", [*routes(3), "priority=1,arp,actions=flood"], guests=4)
    monitor = machine.monitor()
    await_switch(monitor, "br0", watched=4)
    machine.vsctl("--", "--id=@p", "get", "port", fourth.device, "--", "--id=@m", "create", "mirror", "name=m",
                  "select-all=true", "output-port=@p", "--", "set", "bridge", "br0", "mirrors=@m")
    assert_quiet(machine, monitor, rounds=15)
    for guest in first, second:
        machine.vsctl("set", "port", guest.device, "protected=true")
    assert_quiet(machine, monitor, rounds=15)
    assert monitor.stop() == 0
    audit = machine.audit()
    assert audit.status == 0 and audit.summary["proved"] >= 3 and machine.received() == []


def test_guests_that_flood_the_switch_raise_no_alarm(machine):
    guests = machine.add_bridge("br0", routes(4), guests=4)
    monitor = machine.monitor("--expect", machine.expectation(br0=routes(4)))
    await_switch(monitor, "br0", watched=4)
    with guests[0].flood(traffic("10.0.0.2"), 60, machine.work / "first"), \
            guests[1].flood(traffic("10.7.7.7"), 60, machine.work / "second"):
        wait_for(lambda: guests[1].count() > 50000, "the flood", interval=0.05)
        assert_quiet(machine, monitor)
        machine.install("br0", f"delete {match(3)}")
    monitor.expect("fault", match=match(3), kind="missing")  # silence may prove nothing while frames are lost
    monitor.await_rounds("br0", 10)
    assert len(monitor.events("fault")) == 1
