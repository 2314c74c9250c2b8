"""`flowproof paths` and `flowproof trace` on the pipelines that controllers make, and against a real OVN."""
import collections
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from rig.base import FLOWPROOF, flowproof
from rig.bridges import SHAPES, guests
from rig.lab import Lab, write_network
from rig.ovn import Cloud, Ovn

CONTROLLER = 65533
STRICT_NAMES = [("udp", ",tp_", ",udp_"), ("sctp", ",tp_", ",sctp_"), ("icmp6", ",icmp_", ",icmpv6_")]


def one_switch(folder, flows):
    folder.mkdir()
    (folder / "s.flows").write_text(flows)
    return folder


def traces_of(network, flows):
    return flowproof("trace", network, "--packets", "-", stdin="".join(f"s {flow}\n" for flow in flows))["traces"]


def check_examples(network):
    """Each path's example must take it. `trace` follows some that `paths` does not, and a flow has no words for
    what lies under a label."""
    report = flowproof("paths", network, "--all", "--limit", "0")
    assert report["summary"].items() >= flowproof("paths", network)["summary"].items()
    known = [path for path in report["paths"] if path["end"] != "unknown" and "mpls" not in path["example"]["flow"]]
    for path, trace in zip(known, traces_of(network, [path["example"]["flow"] for path in known]), strict=True):
        assert (path["end"], path["hops"][0]["out_port"]) in [
            (way["end"], way["hops"][0]["out_port"]) for way in trace["paths"]], path["example"]
    return report


@pytest.mark.parametrize("shape", SHAPES)
def test_every_guest_of_a_large_bridge_reaches_every_other(tmp_path, shape):
    count = 300
    network = one_switch(tmp_path / "n", "\n".join(SHAPES[shape](count)))
    (network / "ports.txt").write_text("".join(f"s:{port}\n" for port in range(1, count + 1)))
    to_controller = count if shape == "learned" else 0
    assert flowproof("paths", network)["summary"].items() >= {
        "delivered": count * (count - 1) + to_controller, "complete": True, "loops": 0, "black_holes": 0}.items()
    [path] = flowproof("paths", network, "--to", "s:7")["paths"]
    assert path["entry_ports"] == [port for port in range(1, count + 1) if port != 7]
    [trace] = traces_of(network, [path["example"]["flow"]])
    assert 7 in [way["hops"][0]["out_port"] for way in trace["paths"]]


def test_fields_that_are_left_out_are_those_of_a_new_connection(tmp_path):
    network = one_switch(tmp_path / "n", "\n".join(SHAPES["firewalled"](3)))
    (_, mac, address), (_, other, _) = guests(3)[:2]
    flow = f"in_port=1,tcp,dl_src={mac},nw_src={address},dl_dst={other},tp_dst=22"
    opening, answering = traces_of(network, [flow, flow + ",tp_src=5,tcp_flags=syn|ack"])
    assert opening["assumed"] == "tp_src=49152,tcp_flags=syn" and opening["paths"][0]["hops"][0]["out_port"] == 2
    assert "assumed" not in answering and "does not open a connection" in answering["paths"][0]["reason"]


def test_a_flood_names_its_rules_once(tmp_path):
    network = one_switch(tmp_path / "n", "actions=output:1,output:2,output:3")
    text = subprocess.run([FLOWPROOF, "trace", network, "s", "in_port=4"], capture_output=True, text=True).stdout
    assert (text.count("line 1:"), text.count("by the same rules as above")) == (1, 2)


def test_the_public_dumps_are_followed(data, tmp_path):
    ends = collections.Counter()
    for dump in sorted((data / "dumps").iterdir()):
        network = tmp_path / dump.stem
        network.mkdir()
        shutil.copy(dump, network / "s.flows")
        ends.update(path["end"] for path in check_examples(network)["paths"])
    assert ends["delivered"] > 20 and ends["dropped"] > 5


def by_the_switch(lab, flow, choices):
    """The rules that Open vSwitch's own trace takes, as (table, priority), and the ports that it sends to."""
    rules, ports = set(), set()
    for protocol, short, strict in STRICT_NAMES:
        flow = flow.replace(short, strict) if flow.startswith(protocol) else flow
    # It follows a select group only if it is told the hash.
    for text in lab.calls(*(["ofproto/trace", "br-int", f"{flow},dp_hash={number}"] for number in choices)):
        rules |= {(int(table), int(priority))
                  for table, priority in re.findall(r"^ *(\d+)\. .*priority (\d+)", text, re.M)}
        ports |= {int(port) for port in re.findall(r"^ *output:(\d+)\n(?! *>> skipping)", text, re.M)}
        ports |= {CONTROLLER} if re.search(r"^ *controller\(", text, re.M) else set()
    return rules, ports


def by_us(trace):
    hops = [way["hops"][0] for way in trace["paths"]]
    return ({(rule["table"], rule["priority"]) for hop in hops for rule in hop["rules"]},
            {hop["out_port"] for hop in hops} - {None})


def test_traces_agree_with_open_vswitch_under_ovn(stack, tmp_path):
    work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    lab = stack.enter_context(Lab(work, write_network(work / "n", "s\n", {"s": []}), "--direct"))
    Cloud(Ovn(stack, work, lab), tenants=2, switches=2, guests=4)
    # Its trace would go on into the next bridge.
    lab.ofctl("del-flows", "br-ex")
    dump = lab.ofctl("dump-flows", "br-int") + lab.ofctl("dump-groups", "br-int")
    network = one_switch(tmp_path / "n", dump)

    paths = check_examples(network)["paths"]
    tunnel = re.search(r"in_port=(\d+) actions=move:NXM_NX_TUN_ID", dump)[1]
    for datapath, port in re.findall(r"set_field:(\w+)->metadata,set_field:(\w+)->reg14,resubmit\(,8\)", dump):
        fields = f"tun_id={datapath},tun_dst=127.0.0.1,tun_metadata0={0x10000 + int(port, 0):#x}"
        paths += flowproof("paths", network, "--from", f"s:{tunnel}", "--match", fields)["paths"]
    flows = [path["example"]["flow"] for path in paths]
    seen = collections.Counter()
    for flow, trace in zip(flows, traces_of(network, flows), strict=True):
        if any(way["end"] == "unknown" for way in trace["paths"]):
            seen["unknown"] += 1
            continue
        actions = " ".join(rule["actions"] for way in trace["paths"] for rule in way["hops"][0]["rules"])
        assert by_us(trace) == by_the_switch(lab, flow, range(1, 17) if "group:" in actions else [1]), flow
        matches = " ".join(rule["match"] for way in trace["paths"] for rule in way["hops"][0]["rules"])
        seen.update(word for word in ("TUN_ID", "->tun_id", "nat(src=", "nat(dst=", "group:", "clone(", "conj_id")
                    if word in actions + matches)
    print(len(flows), seen)
    assert len(seen.keys() - {"unknown"}) == 7 and seen["unknown"] < len(flows) / 20
