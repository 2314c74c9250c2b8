"""The commands that need no switch, on the sample data and on files as people save them."""
import gzip
import subprocess

import pytest

from rig.base import FLOWPROOF, flowproof
from rig.lab import read_pcap

FLOWS = "priority=9,ip,actions=output:2\npriority=5,tcp,actions=drop\n"


def rows(path):
    return [line.split("\t") for line in path.read_text().splitlines() if not line.startswith("#")][1:]


def verdicts(text, *options):
    return [rule["verdict"] for rule in flowproof("probes", "-", *options, stdin=text)["rules"]]


def test_the_number_of_provable_rules_is_the_baselines(data):
    for name, rules, provable in rows(data / "tables" / "provable.tsv"):
        summary = flowproof("probes", next((data / "tables").rglob(f"{name}.flows*")))["summary"]
        assert (summary["rules"], summary["provable"], summary["timeout"]) == (int(rules), int(provable), 0), name


def test_every_topology_gets_the_fewest_colors(data):
    for name, switches, *fewest in rows(data / "topologies" / "colors.tsv"):
        path = next((data / "topologies").rglob(f"{name}.*"))
        for fields, colors in enumerate(fewest, 1):
            report = flowproof("colors", path, "--fields", fields)
            assert report["optimal"] and (report["colors"], len(report["assignment"])) == (int(colors), int(switches))


def test_saved_dumps_are_read_whole_and_mostly_decided(data):
    for path in (data / "dumps").iterdir():
        summary = flowproof("probes", path)["summary"]
        flows = [line for line in path.read_text().splitlines() if "actions=" in line and "bucket" not in line]
        assert summary["rules"] == len(flows), path
        assert summary["unsupported"] + summary["timeout"] <= summary["rules"] / 10, path


def test_each_verdict():
    assert verdicts(FLOWS + "priority=1,arp,actions=drop\ntable=3,actions=output:1\n") == [
        "provable", "shadowed", "redundant", "unreachable"]
    assert verdicts("ip,actions=ct(table=1)\ntable=1,ip,ct_state=+trk+est,actions=output:1\n")[1] == "stateful"
    assert verdicts("arp,actions=drop\n", "--miss", "controller") == ["provable"]
    rule = flowproof("probes", "-", stdin="actions=multipath(eth_src,0,hrw,4,0,reg0[]),output:reg0[]")["rules"][0]
    assert rule["verdict"] == "unsupported" and "multipath" in rule["reason"]


@pytest.mark.parametrize("saved", [
    FLOWS.encode("utf-8-sig"), FLOWS.encode("utf-16"), FLOWS.replace("\n", "\r\n").encode(),
    gzip.compress(FLOWS.encode(), mtime=0),
    f"$ ovs-ofctl dump-flows br0\nNXST_FLOW reply (xid=0x4):\n\n# note\n{FLOWS}$ ".encode(),
], ids=["bom", "utf-16", "crlf", "gzip", "session"])
def test_files_as_people_save_them(tmp_path, saved):
    (tmp_path / "flows").write_bytes(saved)
    assert [rule["match"] for rule in flowproof("probes", tmp_path / "flows")["rules"]] == ["ip", "tcp"]


@pytest.mark.parametrize("command, text", [
    ("probes", FLOWS + "ip,nw_dst=ten,actions=drop\n"), ("colors", "a:1 b:1\n\na:1 c:1\n")])
def test_a_bad_line_is_named(tmp_path, command, text):
    (tmp_path / "input").write_text(text)
    done = subprocess.run([FLOWPROOF, command, tmp_path / "input"], capture_output=True, text=True)
    assert done.returncode == 2 and "input:3" in done.stderr


def test_the_pcap_holds_the_probes_and_threads_change_nothing(tmp_path):
    flows = "".join(f"priority={n},ip,nw_dst=10.0.{n % 256}.0/{16 + n % 9},actions=output:{1 + n % 3}\n"
                    for n in range(999))
    one = flowproof("probes", "-", "--threads", 1, "--pcap", tmp_path / "out", stdin=flows)["rules"]
    assert one == flowproof("probes", "-", "--threads", 2, stdin=flows)["rules"]
    assert [frame.hex() for frame in read_pcap(tmp_path / "out")] == [
        rule["probe"]["packet"] for rule in one if "probe" in rule]
