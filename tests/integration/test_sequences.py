"""Sequences of packets for rules behind connection or learned state, judged by real Open vSwitch."""
import os
import random
import re
import struct

import pytest

from random_firewall import random_firewall
from rig.base import flowproof
from rig.lab import Lab, write_network

SEEDS = range(int(os.environ.get("FLOWPROOF_FIRST_SEED", "0")), int(os.environ.get("FLOWPROOF_SEEDS", "6")))


class Switch:
    def __init__(self, lab, ports):
        self.lab = lab
        # Without a cache, a change takes effect at once.
        lab.vsctl("set", "open_vswitch", ".", "other_config:flow-limit=0")
        lab.calls(["upcall/set-flow-limit", "0"])
        self.captures = {port: lab.capture("s", port).open("rb") for port in ports}

    def load(self, groups, flows):
        """Returns the switch's own dump."""
        self.lab.ofctl("del-flows", "s")
        self.lab.ofctl("del-groups", "s")
        self.lab.ofctl("add-groups", "s", "-", stdin="\n".join(groups))
        self.lab.ofctl("add-flows", "s", "-", stdin="\n".join(flows))
        return self.lab.ofctl("dump-groups", "s") + self.lab.ofctl("dump-flows", "s", "--no-stats")

    def restart(self, flows):
        """Leaves it with these flows, no connections, and nothing learned."""
        self.lab.ofctl("replace-flows", "s", "-", stdin="\n".join(flows))
        self.lab.calls(["dpctl/flush-conntrack"], ["fdb/flush"])

    def forward(self, packet):
        """What leaves the switch, as (port, frame) pairs."""
        for capture in self.captures.values():
            capture.read()
        if "tunnel" in packet:
            fields = [f"set_field:{value}->{name}," for name, value in re.findall(r"(\w+)=([^,]+)", packet["tunnel"])]
            self.lab.ofctl("packet-out", "s",
                           f"in_port={packet['in_port']} packet={packet['packet']} actions={''.join(fields)}table")
        else:
            # The main loop serves ten calls at most before it takes the packet.
            self.lab.calls(["netdev-dummy/receive", f"s-{packet['in_port']}", packet["packet"]], *[["version"]] * 11)
        sent = []
        for port, capture in self.captures.items():
            while record := capture.read(16):
                sent.append((port, capture.read(struct.unpack("=4I", record)[2]).hex()))
        return sorted(sent)

    def predicted(self, probe, side):
        return [sorted((one["port"], one["packet"]) for one in choice if one["port"] in self.captures)
                for choice in probe.get(side + "_any_of", [probe[side]])]


def start_switch(work, ports):
    return Lab(work, write_network(work / "n", "s\n", {"s": []}, " ".join(f"s:{port}" for port in ports)), "--direct")


@pytest.fixture(scope="module")
def switch(tmp_path_factory):
    ports = range(1, 10)
    with start_switch(tmp_path_factory.mktemp("q"), ports) as lab:
        yield Switch(lab, ports)


def judge(switch, groups, flows, seed=1):
    """Sends each sequence with its rule and without. Returns the stateful rules, and how many rules there are."""
    dump = switch.load(groups, flows)
    lines = {number: line for number, line in enumerate(dump.splitlines(), 1) if " actions=" in line}
    rules = flowproof("probes", "-", "--ports", f"1-{len(switch.captures)}", "--seed", seed, stdin=dump)["rules"]
    stateful = [rule for rule in rules if rule["verdict"] == "stateful"]
    for rule in filter(lambda rule: "probe" in rule, stateful):
        probe = rule["probe"]
        assert probe["present"] != probe["absent"]
        for side, missing in ("present", None), ("absent", rule["line"]):
            switch.restart(line for number, line in lines.items() if number != missing)
            sent = [switch.forward(packet) for packet in probe["before"] + [probe]]
            assert sent[-1] in switch.predicted(probe, side), f"{side}: {rule}\n{dump}"
    return stateful, len(rules)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_firewall(switch, seed):
    stateful, _ = judge(switch, *random_firewall(random.Random(seed)), seed)
    assert any(rule.get("probe", {}).get("before") for rule in stateful)


@pytest.mark.parametrize("name", ["neutron-brint-of13", "neutron-brtun-of13", "odl-netvirt-ocata"])
def test_dump_of_a_real_controller(switch, data, name):
    text = (data / "dumps" / f"{name}.txt").read_text()
    flows = [re.sub(r"(duration|n_packets|n_bytes|(idle|hard)_timeout)=[^,]*,", "", line)
             for line in text.splitlines() if " actions=" in line]
    groups = [f"group_id={number},type=all" for number in set(re.findall(r"group:(\d+)", text))]
    stateful, rules = judge(switch, groups, flows)
    assert any("probe" in rule for rule in stateful)
    assert sum("probe" not in rule for rule in stateful) <= 0.05 * rules


def test_a_packet_passes_the_tracker_six_times_and_no_more(switch):
    def chain(length):
        return [f"table={table},ip,actions=ct(table={table + 1},zone={table})" for table in range(length)] + [
            f"table={length},ip,actions=ct(commit),output:2"]

    udp = "0200000000020200000000010800" "4500001c00000000401166cf0a0000010a000002" "0001000200080000"
    for length, arrives in (6, True), (7, False):
        switch.restart(chain(length))
        assert bool(switch.forward({"in_port": 1, "packet": udp})) == arrives
