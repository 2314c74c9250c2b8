"""`flowproof audit`, on real Open vSwitch."""
import ipaddress
import json
import random
import re
from typing import NamedTuple, Optional

from rig.base import DATA, flowproof
from rig.testbed import Testbed

OFFSETS = {"nw_src": 0, "nw_dst": 32, "tp_src": 64, "tp_dst": 80, "nw_proto": 96}
PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}


class Flow(NamedTuple):
    """A five-tuple rule, read without flowproof so that it can judge flowproof."""

    priority: int
    value: int
    mask: int
    actions: str


def parse(line: str) -> Flow:
    match, actions = line.split("actions=")
    priority = value = mask = 0
    for word in re.split("[, ]+", match):
        name, _, text = (f"nw_proto={PROTOCOLS[word]}" if word in PROTOCOLS else word).partition("=")
        if name == "priority":
            priority = int(text)
        elif name in ("nw_src", "nw_dst"):
            network = ipaddress.IPv4Network(text)
            value |= int(network.network_address) << OFFSETS[name]
            mask |= int(network.netmask) << OFFSETS[name]
        elif name in OFFSETS:
            number, _, bits = text.partition("/")
            value |= int(number, 0) << OFFSETS[name]
            mask |= int(bits or "0xffff", 0) << OFFSETS[name]
    return Flow(priority, value, mask, actions)


def winner(table: list[Flow], packet: int) -> Optional[Flow]:
    return next((flow for flow in table if packet & flow.mask == flow.value), None)


def fate(table: list[Flow], packet: int) -> str:
    flow = winner(table, packet)
    return flow.actions if flow else "drop"


def packets_in_overlaps(table: list[Flow], chance: random.Random) -> list[int]:
    return [chance.getrandbits(104) & ~(one.mask | other.mask) | one.value | other.value
            for one in table for other in table
            if one >= other and (one.value ^ other.value) & one.mask & other.mask == 0 for _ in range(4)]


def diagnosis() -> None:
    """320 ClassBench rules with 1 to 32 missing and swapped ones, behind a flow dump that hides them"""
    chance = random.Random(1)
    print("table faults findings unnamed false misforwarded | detection: s, probes | with diagnosis: s, probes")
    for name in ("acl1", "fw1", "ipc1"):
        lines = chance.sample((DATA / "tables" / "classbench" / f"{name}_1k.flows").read_text().splitlines(), 320)
        entries = {parse(line): line.split(",actions")[0] for line in lines}
        intended = sorted(entries, reverse=True)
        packets = packets_in_overlaps(intended, chance)
        rivals = [(one, other) for one in intended for other in intended if one > other
                  and one.actions != other.actions and (one.value ^ other.value) & one.mask & other.mask == 0]
        with Testbed(flows={"hub": lines}, monitor=None) as bed:
            for count in (1, 2, 4, 8, 16, 32):
                bed.lab.do("mend", "hub")
                whole = set(intended)
                for _ in range(count):
                    pairs = [pair for pair in rivals if whole.issuperset(pair)]
                    hit = chance.choice(pairs) if pairs and chance.random() < 0.5 else (chance.choice(sorted(whole)),)
                    bed.lab.do("swap" if len(hit) == 2 else "lose", "hub", *(entries[flow] for flow in hit))
                    whole.difference_update(hit)
                real = sorted(map(parse, bed.lab.flows("hub")), reverse=True)
                report = flowproof("audit", *bed.lab.targets, "--links", bed.lab.links, "--diagnose")
                hub = report["switches"][0]
                recovered = sorted((parse(row["flow"]) for row in hub["diagnosis"]["table"] if "flow" in row),
                                   reverse=True)
                wronged = {flow.priority for packet in packets if fate(real, packet) != fate(intended, packet)
                           and (flow := winner(intended, packet))}
                named = {rule["priority"] for fault in report["faults"]
                         for rule in [fault, *fault.get("also_affects", [])]}
                damaged = {flow.priority for flow in intended if flow not in whole}
                misforwarded = sum(fate(real, packet) != fate(recovered, packet) for packet in packets)
                print(f"{name:5}{count:7}{len(report['faults']):9}{len(wronged - named):8}"
                      f"{len(named - wronged - damaged):6}"
                      f"{misforwarded:7}/{len(packets):<6}| {hub['detection_seconds']:12.2f}"
                      f"{hub['detection_probes']:8} |"
                      f"{hub['seconds']:18.2f}{hub['probes']:8}   (whole command {report['summary']['seconds']:.2f} s)")


def stanford() -> None:
    """an audit of the Stanford backbone, without and with postcards"""
    with Testbed(DATA / "networks" / "stanford", monitor=None) as bed:
        for options in (list[str](), ["--postcards"]):
            report = flowproof("audit", *bed.lab.targets, "--links", bed.lab.links, *options, ok=(0, 1, 2))
            print(*options, json.dumps(report["summary"], indent=1), *report["faults"][:3], flush=True)


BENCHMARKS = [diagnosis, stanford]
