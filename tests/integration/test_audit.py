"""`flowproof audit`, beside a controller that the switches talk to directly."""
import signal
import threading

import pytest

from rig import wire
from rig.base import FLOWPROOF, Process, flowproof, run, wait_for
from rig.lab import read_pcap

FLOWS = ["priority=40,tcp,tp_dst=22,actions=drop", "priority=30,ip,nw_dst=10.1.0.0/16,actions=output:1",
         "priority=20,ip,nw_src=10.2.0.0/16,actions=output:2", "priority=15,udp,actions=output:3",
         "priority=10,ip,actions=output:4", "priority=5,tcp,actions=output:1"]


def audit(bed, *options):
    return flowproof("audit", *bed.lab.targets, *options)


def named(report):
    return sorted((fault["kind"], fault["priority"]) for fault in report["faults"])


@pytest.mark.parametrize("version", [1, 4])
def test_a_healthy_network_is_proved_and_left_as_found(testbed, version):
    bed = testbed(flows={"hub": FLOWS}, monitor=None, version=version, lab=["--openflow", f"1.{version - 1}"])
    before = bed.lab.flows("hub")
    report = audit(bed)
    assert report["faults"] == []
    assert report["summary"] | {"rules": 6, "proved": 5, "unprovable": 1, "links": 4} == report["summary"]
    assert bed.lab.flows("hub") == before and bed.lab.flows("s1") == []
    assert not any(session.of_type(wire.PACKET_IN) for session in bed.controller.sessions)


@pytest.mark.parametrize("options", [[], ["--diagnose", "--batch", "1"], ["--diagnose", "--from-scratch"]], ids=str)
def test_overlapping_faults_are_told_apart(testbed, options):
    bed = testbed(flows={"hub": FLOWS}, monitor=None)
    bed.lab.do("lose", "hub", "priority=40,tcp,tp_dst=22")
    bed.lab.do("swap", "hub", "priority=30,ip,nw_dst=10.1.0.0/16", "priority=20,ip,nw_src=10.2.0.0/16")
    bed.lab.do("misdirect", "hub", "priority=15,udp", "output:2,output:3")
    report = audit(bed, "--links", bed.lab.links, *options)
    assert named(report) == [("missing", 40), ("priority", 30), ("wrong_action", 15)]
    assert [fault["beaten_by"]["priority"] for fault in report["faults"] if "beaten_by" in fault] == [20]


def test_diagnosis_prints_a_diff_and_draws_it(testbed, tmp_path):
    bed = testbed(flows={"hub": FLOWS}, monitor=None)
    bed.lab.do("lose", "hub", "priority=15,udp")
    text = run(FLOWPROOF, "audit", *bed.lab.targets, "--dot", tmp_path / "t.dot", ok=[1])
    assert "- priority=15,udp actions=output:3" in text and "? priority=5,tcp actions=output:1" in text
    assert "add priority=15,udp actions=output:3" in text
    assert "udp actions=output:3 (missing)" in (tmp_path / "t.dot").read_text()


def test_a_switch_on_which_the_last_rule_wins(testbed):
    bed = testbed(flows={"hub": FLOWS[1:3]}, monitor=None, lab=["--manner", "hub:ignore-priorities"])
    assert named(audit(bed)) == [("priority", 30)]
    assert [fault["repaired"] for fault in audit(bed, "--repair")["faults"]] == [True]
    assert audit(bed)["faults"] == []


def test_expected_flows_and_repair(testbed):
    bed = testbed(flows={"hub": FLOWS, **{f"s{n}": [] for n in range(1, 5)}}, monitor=None)
    bed.lab.ofctl("del-flows", "hub", "udp")
    assert audit(bed)["faults"] == []
    bed.lab.do("lose", "hub", "priority=20,ip,nw_src=10.2.0.0/16", "--lasting")
    report = audit(bed, "--expect", bed.work / "star", "--repair")
    assert sorted((fault["line"], fault["repaired"]) for fault in report["faults"]) == [(3, False), (4, True)]


def test_rules_that_the_controller_changes_meanwhile_are_not_reported(testbed):
    bed = testbed(flows={"hub": FLOWS}, monitor=None)
    rounds = [wire.encode([f"ip,nw_dst=10.9.{n}.0/24,actions=output:{port}" for n in range(50)]) for port in (1, 2, 3)]
    done = threading.Event()

    def churn():
        for number in range(10000):
            bed.session().barrier(rounds[number % 3])
            if done.wait(0.03):
                return
    thread = threading.Thread(target=churn)
    thread.start()
    try:
        assert audit(bed)["faults"] == []
    finally:
        done.set()
        thread.join()


def test_a_lone_switch_of_which_nothing_can_be_probed_is_trouble_and_says_why(testbed):
    bed = testbed(flows={"hub": FLOWS}, monitor=None)
    summary = flowproof("audit", bed.lab.targets[0], ok=[2])["summary"]
    assert summary["links"] == 0 and summary["unprovable"] == sum(summary["reasons"].values()) == 6 - summary["proved"]
    assert any("host" in reason for reason in summary["reasons"])


def test_ctrl_c_takes_our_rules_away_and_they_carry_a_timeout(testbed, stack):
    bed = testbed(flows={"hub": [f"ip,nw_dst=10.0.0.{n},actions=output:1" for n in range(250)]}, monitor=None)
    process = stack.enter_context(Process([FLOWPROOF, "audit", *bed.lab.targets, "--rate", "5"], bed.work / "audit"))
    assert all("idle_timeout" in flow for flow in wait_for(lambda: bed.lab.own_flows("s4"), "our rules"))
    assert process.stop(signal.SIGINT) == 2
    assert not any(bed.lab.own_flows(name) for name in bed.lab.dp_ids)


def test_an_audit_keeps_off_a_running_monitor(testbed):
    bed = testbed(flows={"hub": FLOWS})
    own = bed.lab.own_flows("hub")
    with pytest.raises(RuntimeError, match="flowproof monitor"):
        run(FLOWPROOF, "audit", *bed.lab.targets)
    assert bed.lab.own_flows("hub") == own


# An edge rule, a drop that does as a miss does, two rules that act alike, and a rule that leads to another table.
UNSEEN = ["cookie=5,priority=9,tcp,actions=output:5", "priority=8,arp,actions=drop", "priority=7,udp,actions=output:1",
          "priority=6,ip,actions=output:1", "priority=5,ipv6,actions=goto_table:1", "table=1,udp6,actions=output:6"]


def test_postcards_prove_what_plain_probes_cannot_and_leave_no_trace(testbed):
    bed = testbed(flows={"hub": UNSEEN}, monitor=None)
    before = bed.lab.flows("hub")
    capture = bed.lab.capture("hub", 6)
    assert audit(bed)["summary"]["proved"] < 4
    summary = audit(bed, "--postcards")["summary"]
    assert (summary["rules"], summary["proved"], summary["unprovable"], summary["faults"]) == (6, 6, 0, 0)
    assert bed.lab.flows("hub") == before and bed.lab.flows("s1") == []
    assert {frame[12:14] for frame in read_pcap(capture)} == {b"\x88\xb5"}  # discovery frames, and no probe

    bed.lab.do("lose", "hub", "priority=8,arp")
    bed.lab.do("lose", "hub", "priority=7,udp")
    assert audit(bed)["faults"] == []
    report = audit(bed, "--postcards")
    assert sorted((fault["kind"], fault["match"], fault["actions"]) for fault in report["faults"]) == [
        ("missing", "arp", "drop"), ("missing", "udp", "output:1")]
    assert not any(session.of_type(wire.PACKET_IN) for session in bed.controller.sessions)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_instrumented_rules_are_restored_after_an_interrupt_or_by_the_next_audit(testbed, stack, how):
    bed = testbed(flows={"hub": [f"ip,nw_dst=10.0.0.{n},actions=drop" for n in range(250)]}, monitor=None)
    before = bed.lab.flows("hub")
    process = stack.enter_context(Process([FLOWPROOF, "audit", *bed.lab.targets, "--rate", "50", "--postcards"],
                                          bed.work / "audit"))
    wait_for(lambda: any("note:" in flow for flow in bed.lab.flows("hub")), "the postcards")
    process.stop(how)
    if how == signal.SIGKILL:
        assert audit(bed, "--postcards")["summary"]["proved"] == 250
    assert bed.lab.flows("hub") == before
