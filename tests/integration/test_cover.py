"""On a real bridge with several tables, few probes prove all the rules, and a lost rule is still named."""
import re
import time
from datetime import datetime, timedelta

GUESTS = range(1, 5)


def chain(guest):
    """A guest's own rule in each of five tables. Each leaves a mark, and without it the packet goes on unmarked."""
    marks = ["mod_nw_src:10.9.9.9", "mod_nw_ttl:9", "mod_dl_src:02:00:00:00:00:01", "mod_dl_dst:02:00:00:00:00:02"]
    flows = [f"table={table},priority=9,ip,in_port={guest},actions={mark},goto_table:{table + 1}"
             for table, mark in enumerate(marks)]
    return [*flows, f"table=4,priority=9,ip,in_port={guest},actions=output:{guest % len(GUESTS) + 1}"]


CHAINS = [flow for guest in GUESTS for flow in chain(guest)]
CHAINS += [f"table={table},priority=1,actions=goto_table:{table + 1}" for table in range(4)]
CHAINS += ["table=4,priority=1,actions=in_port"]


def entry(flow):
    return flow.split(",actions=")[0]


def entry_of(fault):
    return f"table={fault['table']},priority={fault['priority']},{fault['match']}".rstrip(",")


def test_the_audit_sends_fewer_probes_than_there_are_rules(machine):
    machine.add_bridge("br0", CHAINS, guests=len(GUESTS))
    audit = machine.audit()
    print(audit.summary)
    assert (audit.status, audit.summary["proved"]) == (0, len(CHAINS))
    assert audit.summary["probes"] <= len(CHAINS) / 2
    assert machine.received() == []


def test_the_audit_names_each_lost_rule(machine):
    flows = sorted({*CHAINS[:5], *CHAINS[-5:]})
    machine.add_bridge("br0", CHAINS, guests=len(GUESTS))
    expected = machine.expectation(br0=CHAINS)
    for flow in flows:
        machine.install("br0", f"delete_strict {entry(flow)}")
        faults = machine.audit("--expect", expected).report["faults"]
        assert [(fault["kind"], entry_of(fault)) for fault in faults] == [("missing", entry(flow))]
        machine.install("br0", flow)
    assert machine.received() == []


def test_the_monitors_rounds_have_fewer_probes_than_there_are_rules(machine):
    machine.add_bridge("br0", CHAINS, guests=len(GUESTS))
    monitor = machine.monitor("--verbose")
    monitor.await_rounds("br0", 8)
    sent = [datetime.fromisoformat(moment)
            for moment in re.findall(r"^(\S+ \S+) .*it is the rule's turn", monitor.log.read_text(), re.M)]
    # So few probes go out in one burst, and rounds are 50 ms apart.
    rounds = 1 + sum(later - earlier > timedelta(milliseconds=20) for earlier, later in zip(sent, sent[1:]))
    print(f"{len(sent) / rounds:.1f} probes a round")
    assert 0 < len(sent) <= rounds * len(CHAINS) / 2
    assert monitor.events("fault") == [] and machine.received() == []


def test_the_monitor_names_each_rule_that_is_lost_silently(testbed):
    bed = testbed(flows={"hub": CHAINS})
    assert bed.monitor.switch_status("hub")["watched"] >= 5 * len(GUESTS)
    for flow in chain(2):
        since = time.time()
        bed.lab.do("lose", "hub", entry(flow))
        fault = bed.monitor.expect("fault", since)
        assert (fault["kind"], entry_of(fault)) == ("missing", entry(flow))
        bed.lab.do("mend", "hub")
        bed.monitor.expect("recovered", since)
    assert len(bed.monitor.events("fault")) == 5
