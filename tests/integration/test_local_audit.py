"""`flowproof audit --local`, on real Open vSwitch with guests in namespaces."""
import re
import signal

import pytest

from local_rules import CLSACT, match, named, ports_of, route, routes
from rig.base import FLOWPROOF, Process, flowproof, wait_for
from rig.machine import PORT_KINDS


def lookups(machine):
    """How many packets have been looked up in the datapath's cache."""
    return sum(map(int, re.findall(r"lookups: hit:(\d+) missed:(\d+)", machine.appctl("dpctl/show"))[0]))


def test_rules_on_every_dscp_value_are_proved_through_the_cache_and_no_trace_is_left(machine):
    flows = [f"ip_dscp={value},{route(port, f'set_field:{(value + port) % 64}->ip_dscp,output:{port}')}"
             for value in range(64) for port in range(1, 9)]
    flows += [f"priority=200,in_port={port},tcp,tp_dst=22,actions=drop" for port in range(1, 9)]
    flows += ["priority=50,arp,actions=flood", "priority=40,dl_vlan=7,actions=pop_vlan,in_port",
              "priority=30,ipv6,vlan_tci=0,actions=push_vlan:0x8100,mod_vlan_vid:9,output:1,output:2",
              "priority=20,arp,arp_op=1,actions=output:3", "priority=10,ip,actions=dec_ttl,output:8"]
    machine.add_bridge("br0", flows, guests=8)
    before = machine.flows("br0")
    provable = flowproof("probes", "-", "--ports", "1-8", stdin="\n".join(flows))["summary"]["provable"]
    audit = machine.audit()
    print(f"of {provable} provable rules:", audit.summary)
    assert (audit.status, audit.report["faults"], audit.routes) == (0, [], {"br0": "local"})
    assert audit.summary["rules"] == len(flows) > provable > 512
    assert provable >= audit.summary["proved"] >= 0.99 * provable
    assert lookups(machine) >= audit.summary["proved"]
    assert machine.received() == []
    assert machine.flows("br0") == before and machine.namespace.all_attachments() == {}


@pytest.mark.parametrize("how", [{}, {"inside": False}, {"prefix": CLSACT}], ids=["inside", "outside", "clsact"])
def test_each_kind_of_port_puts_probes_in_and_takes_them_out(machine, how):
    def ring(step):
        return [f"in_port={port},actions=output:{(port + step - 1) % 4 + 1}" for port in range(1, 5)]
    machine.add_bridge("br0", ring(1))
    for port, kind in enumerate(PORT_KINDS, 1):
        machine.add_guest("br0", port, kind)
    audit = machine.audit(**how)
    assert (audit.status, audit.summary["proved"], audit.routes) == (0, 4, {"br0": "local"})
    machine.install("br0", *ring(2))
    faults = machine.audit("--expect", machine.expectation(br0=ring(1)), **how).report["faults"]
    assert sorted((fault["match"], ports_of(fault["observed"])) for fault in faults) == [
        ("in_port=1", [3]), ("in_port=2", [4]), ("in_port=3", [1]), ("in_port=4", [2])]
    assert machine.received() == [] and machine.namespace.all_attachments() == {}


def test_the_bridges_own_port_is_probed_and_our_mark_does_not_show(machine):
    machine.add_bridge("br0", ["in_port=LOCAL,pkt_mark=0,actions=output:1", "in_port=1,pkt_mark=0,actions=LOCAL"], 1)
    machine.namespace.ip("link set br0 up")
    audit = machine.audit()
    assert (audit.status, audit.summary["proved"]) == (0, 2)
    assert machine.received() == []


def test_every_bridge_is_found_and_named_or_only_those_asked_for(machine):
    for name in "br0", "br1", "br2":
        machine.add_bridge(name, routes(3), guests=2)
    machine.add_links((("br0", 3), ("br1", 3)))
    machine.add_guest("br2", 3)
    audit = machine.audit()
    assert audit.routes == {"br0": "local", "br1": "local", "br2": "local"} and audit.summary["proved"] == 9
    assert [one["dp_id"] for one in audit.report["switches"]] == [f"{n:016x}" for n in (1, 2, 3)]
    seen = machine.packets("br1")
    assert machine.audit("--bridge", "br0", "--bridge", "br2").routes == {"br0": "local", "br2": "local"}
    assert machine.packets("br1") == seen and machine.received() == []

    absent = machine.audit("--bridge", "br9")
    assert absent.status == 2 and "br9" in absent.log
    nowhere = machine.audit(prefix=["env", f"OVS_RUNDIR={machine.work}"])
    assert nowhere.status == 2 and str(machine.work) in nowhere.log


def test_a_corrupted_cache_entry_is_named_by_its_rule(machine):
    first, _, third = machine.add_bridge("br0", [f"in_port=1,{route(port)}" for port in (2, 3)], guests=3)
    machine.corrupt_route(first, "10.0.0.2", to=third)
    machine.corrupt_route(first, "10.0.0.3")
    audit = machine.audit()
    assert (audit.status, audit.summary["proved"]) == (1, 0)
    assert named(audit.report) == [("missing", "ip,in_port=1,nw_dst=10.0.0.3"),
                                   ("wrong_action", "ip,in_port=1,nw_dst=10.0.0.2")]
    assert machine.strays() == []


@pytest.mark.parametrize("options", [[], ["--diagnose"]], ids=str)
def test_expected_rules_are_told_apart_and_repaired(machine, options):
    upper = "tcp,nw_dst=10.1.0.0/16,actions=output:1"
    lower = "ip,nw_src=10.2.0.0/16,nw_dst=10.1.0.0/16,actions=output:2"
    real = [route(1), route(3, "output:4"), route(4), f"priority=20,{upper}", f"priority=30,{lower}"]
    machine.add_bridge("br0", real, guests=4)
    assert machine.audit().status == 0
    expect = ["--expect", machine.expectation(br0=[*routes(4), f"priority=30,{upper}", f"priority=20,{lower}"])]
    audit = machine.audit(*expect, *options)
    assert audit.status == 1 and named(audit.report) == [
        ("missing", match(2)), ("priority", "tcp,nw_dst=10.1.0.0/16"), ("wrong_action", match(3))]
    assert "br0" in machine.audit(*expect, *options, text=True).output
    repaired = {fault["kind"]: fault["repaired"] for fault in machine.audit(*expect, "--repair").report["faults"]}
    assert repaired["missing"] and repaired["wrong_action"]
    assert machine.received() == []


JUMP = "priority=5,ip,actions=goto_table:1"
SECOND_TABLE = [f"table=1,priority=9,ip,nw_dst=10.1.{n}.0/24,actions=output:{1 + n % 4}" for n in range(20)]
BESIDE = "priority=9,udp,nw_dst=10.2.0.1,actions=output:1"


@pytest.fixture(params=["local", "neighbour"])
def audit_of(request):
    """Audits a switch that should have two tables, and has only the given rules."""
    def audit(flows):
        intended = [BESIDE, JUMP, *SECOND_TABLE]
        if request.param == "local":
            machine = request.getfixturevalue("machine")
            machine.add_bridge("br0", flows, guests=4)
            return machine.audit("--expect", machine.expectation(br0=intended)).report
        bed = request.getfixturevalue("testbed")(flows={"hub": intended, **{f"s{n}": [] for n in range(1, 5)}},
                                                 monitor=None)
        bed.lab.ofctl("replace-flows", "hub", "-", stdin="\n".join(flows))
        return flowproof("audit", *bed.lab.targets, "--expect", bed.work / "star")
    return audit


def test_of_a_lost_table_the_rules_are_blamed_and_not_the_jump(audit_of):
    report = audit_of([BESIDE, JUMP])
    assert [(fault["kind"], fault["table"]) for fault in report["faults"]] == [("missing", 1)] * 20
    assert report["summary"]["proved"] == 1


def test_rules_that_a_fault_hides_are_unchecked_and_say_so(audit_of):
    report = audit_of([BESIDE, *SECOND_TABLE])
    assert report["summary"]["proved"] == 1
    assert ("missing", "ip") in named(report) or len(report["faults"]) == 20
    hidden = sum(count for reason, count in report["summary"]["reasons"].items() if "fault" in reason)
    assert hidden + len(report["faults"]) == 21


def test_a_switch_of_which_nothing_could_be_probed_is_trouble(machine):
    machine.add_bridge("br0", routes(2), guests=2)
    machine.add_bridge("br1", [route(1, "controller")], guests=2)
    machine.add_bridge("empty")
    audit = machine.audit()
    assert (audit.status, audit.summary["proved"], audit.report["faults"]) == (2, 2, [])
    assert machine.audit("--bridge", "br0", "--bridge", "empty").status == 0
    expected = machine.expectation(br0=[route(1), route(2, "output:1")], br1=[route(1, "controller")], empty=[])
    assert machine.audit("--expect", expected).status == 1


def test_verbose_says_why_each_probe_was_sent_and_how_it_was_judged(machine):
    machine.add_bridge("br0", routes(3), guests=3)
    assert match(1) not in machine.audit().log
    audit = machine.audit("--verbose")
    assert audit.summary["proved"] == 3 and len(audit.log.splitlines()) >= 2 * audit.summary["probes"]
    assert all(match(port) in audit.log for port in (1, 2, 3))


def test_ctrl_c_takes_the_hooks_off(machine, stack):
    machine.add_bridge("br0", [f"ip,nw_dst=10.1.0.{n},actions=output:1" for n in range(250)], guests=2)
    process = stack.enter_context(Process([*machine.launcher(), FLOWPROOF, "audit", "--local", "--rate", 5],
                                          machine.work / "audit"))
    wait_for(machine.cache, "the first probe")
    assert machine.namespace.all_attachments()
    assert process.stop(signal.SIGINT) == 2
    assert machine.namespace.all_attachments() == {} and machine.received() == []


def test_a_wrong_cache_entry_that_only_real_traffic_uses_is_named(machine):
    guests = machine.add_bridge("br0", routes(8), guests=8)
    machine.corrupt_route(guests[6], "10.0.0.2", guests[3])
    audit = machine.audit()
    assert (audit.status, named(audit.report)) == (1, [("wrong_action", match(2))])
    assert audit.report["faults"][0]["probe"]["in_port"] == 7 and machine.strays() == []
