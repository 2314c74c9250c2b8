"""The report of `flowproof probes`: its order, its mistakes, and how it ends."""
import json
import os
import pty
import signal
import struct
import subprocess
from pathlib import Path

import pytest

from rig.base import FLOWPROOF, flowproof, run

GOLDEN = Path(__file__).parent / "golden"
PIPELINE = """group_id=4,type=all
priority=9,in_port=1,actions=goto_table:1
priority=9,in_port=2,actions=goto_table:2
priority=9,in_port=7,actions=output:1
table=1,priority=9,ip,nw_src=10.0.0.1,actions=conjunction(5,1/2)
table=1,priority=9,conj_id=5,ip,actions=output:2
table=1,priority=5,arp,actions=group:4
table=1,priority=4,arp,arp_op=1,actions=output:2
table=1,priority=3,ipv6,actions=output:2
table=1,priority=3,ipv6,actions=output:3
"""
FIREWALL = """priority=9,ip,actions=ct(table=1)
table=1,priority=9,in_port=1,ip,ct_state=+trk+new,actions=ct(commit),output:2
table=1,priority=8,in_port=2,ip,ct_state=+trk+est,actions=output:1
table=1,priority=7,in_port=2,ip,ct_state=+trk+rel,actions=output:1
"""


def test_the_readable_report():
    text = run(FLOWPROOF, "probes", GOLDEN / "report.flows", "--ports", "1-3")
    assert text == (GOLDEN / "report.txt").read_text()


def test_all_lists_every_rule():
    text = run(FLOWPROOF, "probes", GOLDEN / "report.flows", "--ports", "1-3", "--all")
    assert all(f"  line {line}: " in text for line in range(3, 18))
    assert "more rule" not in text and text.index("never-matches") < text.index("with the rule:")


def test_each_mistake_is_in_the_json_and_changes_the_status_only_when_asked_to():
    report = flowproof("probes", "-", "--ports", "1-3", stdin=PIPELINE, ok=[0])
    assert [{key: value for key, value in one.items() if key != "reason"} for one in report["mistakes"]] == [
        {"cause": "never-matches", "lines": [8], "because": [7]},
        {"cause": "never-matches", "lines": [9], "because": [10]},
        {"cause": "no-such-port", "port": 7, "lines": [4]},
        {"cause": "incomplete-conjunction", "conj_id": 5, "lines": [5, 6]},
        {"cause": "empty-group", "group": 4, "lines": [7]},
        {"cause": "empty-table", "to_table": 2, "lines": [3]}]
    assert report["summary"]["mistakes"] == 6 and [one["port"] for one in report["ports"]] == [1, 2, 3]
    run(FLOWPROOF, "probes", "-", "--strict", stdin=PIPELINE, ok=[1])
    run(FLOWPROOF, "probes", "-", "--strict", stdin=FIREWALL, ok=[0])


def test_the_dumps_of_working_switches_have_no_mistakes(data):
    found = [(path.name, one["cause"]) for path in (data / "dumps").iterdir()
             for one in flowproof("probes", path)["mistakes"]]
    # That one is from a manual, which gives the two clauses of conjunction 4 different priorities.
    assert found == [("antrea-pipeline-doc.txt", "incomplete-conjunction")]


def test_a_plain_table_takes_a_probe_for_each_provable_rule():
    summary = flowproof("probes", GOLDEN / "report.flows")["summary"]
    assert summary["probes"] == summary["provable"] > 0


def test_the_pcap_holds_each_rules_packets_in_order_under_its_line(tmp_path):
    rules = flowproof("probes", "-", "--pcap", tmp_path / "out", stdin=FIREWALL)["rules"]
    assert [(rule["verdict"], len(rule["probe"]["before"]), "reason" in rule and "because" in rule)
            for rule in rules[2:]] == [("stateful", 1, True)] * 2
    records, data = [], (tmp_path / "out").read_bytes()[24:]
    while data:
        line, place, size, _ = struct.unpack_from("=4I", data)
        records.append((line, place, data[16:16 + size].hex()))
        data = data[16 + size:]
    assert records and records == [
        (rule["line"], place, packet["packet"]) for rule in rules if "probe" in rule
        for place, packet in enumerate([*rule["probe"].get("before", []), rule["probe"]])]


def many_routes(table):
    return "actions=goto_table:1\n" * table + "".join(
        f"table={table},ip,nw_dst=10.0.{n // 256}.{n % 256},actions=output:{1 + n % 3}\n" for n in range(5000))


@pytest.mark.parametrize("table", [0, 1], ids=["plain", "pipeline"])
def test_ctrl_c_leaves_whole_json_with_what_is_decided(tmp_path, table):
    (tmp_path / "flows").write_text(many_routes(table))
    command = [FLOWPROOF, "probes", tmp_path / "flows", "--json", "--threads", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0) as process:
        # It cannot end before we read on, as the pipe is too small.
        start = process.stdout.read(1)
        process.send_signal(signal.SIGINT)
        report = json.loads(start + process.stdout.read())
    summary = report["summary"]
    assert process.returncode == 2 and summary["interrupted"]
    assert summary["rules"] == len(report["rules"]) == 5000 + table == summary["provable"] + summary["undecided"]
    assert summary["undecided"] == sum(rule["verdict"] == "timeout" for rule in report["rules"])
    assert summary["undecided"] > 0 or table == 1


def test_progress_is_shown_on_a_terminal_only(tmp_path):
    (tmp_path / "flows").write_text(many_routes(1))
    command = [FLOWPROOF, "probes", tmp_path / "flows"]
    assert subprocess.run(command, capture_output=True).stderr == b""
    ours, theirs = pty.openpty()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs), open(ours, "rb", buffering=0) as terminal:
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError):  # how a terminal ends
            while True:
                shown += terminal.read(4096)
    assert b"Searching [" in shown and b"100%" in shown
