"""Real Open vSwitch judges what `flowproof probes` says of a dump."""
import itertools
import json
import random
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Sequence

from .base import Json
from .chatter import chatter, parse
from .replica import CONTROLLER, Replica, Sighting, tunnel_of

NEVER_TAKEN = ("shadowed", "unreachable")


@dataclass
class Judgement:
    probes: int = 0  # that were tried with their rule and without it
    sequences: int = 0  # of those
    packets: int = 0  # sent to the whole pipeline
    passed: int = 0  # rules that counted one of those
    wrong: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return (f"{self.probes} probes tried, {self.sequences} of them sequences; {self.packets} packets passed "
                f"{self.passed} rules; {len(self.wrong)} wrong")


def play(replica: Replica, probe: Json) -> list[Sighting]:
    """What leaves for the last packet."""
    seen: list[Sighting] = []
    for packet in [*probe.get("before", []), probe]:
        seen = replica.send(packet["in_port"], bytes.fromhex(packet["packet"]), packet.get("tunnel", ""))
    return seen


def fits(seen: Sequence[Sighting], predicted: Sequence[Json], with_tunnels: bool) -> bool:
    left = [Sighting(one["port"], bytes.fromhex(one["packet"]), (one.get("controller_id", 0), one.get("userdata", "")),
                     tunnel_of(one.get("tunnel", ""))) for one in predicted]
    for one in seen:
        width = 4 if with_tunnels and one.tunnel is not None else 3
        twin = next((other for other in left if other[:width] == one[:width]), None)
        if twin is None:
            return False
        left.remove(twin)
    return not left


def describe(rule: Json) -> str:
    return (f"line {rule['line']} ({rule['verdict']}): table={rule['table']},priority={rule['priority']},"
            f"{rule['match']} actions={rule['actions']}")


def try_probe(replica: Replica, rule: Json) -> list[str]:
    """What is wrong with it."""
    probe = rule["probe"]
    with_tunnels = '"tunnel"' in json.dumps(probe)
    replica.forget()
    seen = {"present": play(replica, probe)}
    replica.forget()
    replica.remove(rule)
    seen["absent"] = play(replica, probe)
    replica.add([rule])
    wrong = [f"{side}, the switch sent {[(one.port, one.frame.hex(), *one[2:]) for one in fate]}"
             for side, fate in seen.items()
             if not any(fits(fate, choice, with_tunnels) for choice in probe.get(f"{side}_any_of", [probe[side]]))]
    if not wrong and seen["present"] == seen["absent"]:
        wrong.append("it fares the same without the rule")
    return [f"{describe(rule)}\n  probe: {json.dumps(probe)}\n  " + "\n  ".join(wrong)] if wrong else []


def send_traffic(replica: Replica, dump: str, probes: list[Json], count: int, chance: random.Random) -> int:
    """Some of the probes, then other packets. Whoever gets a packet answers it. Returns how many were sent."""
    sent = 0
    for probe in chance.sample(probes, min(len(probes), count // 4)):
        play(replica, probe)
        sent += 1 + len(probe.get("before", []))
    samples = [packet for probe in probes
               if (packet := parse(probe["in_port"], bytes.fromhex(probe["packet"]), probe.get("tunnel", "")))]
    if not samples:
        return sent
    for packet in itertools.takewhile(lambda _: sent < count, chatter(dump, replica.ports, samples, chance)):
        for _ in range(4):
            delivered = [one for one in replica.send(packet.port, packet.frame(), packet.tunnel)
                         if one.port != CONTROLLER]
            sent += 1
            if not delivered or not (received := parse(*chance.choice(delivered)[:2])):
                break
            packet = received.reply()
    return sent


def judge(dump: str, report: Json, rules: int, packets: int, seed: int = 1) -> Judgement:
    """Tries the probes of so many rules, up to half of them stateful, and sends so many packets past the counters."""
    chance = random.Random(seed)
    with tempfile.TemporaryDirectory() as work, Replica(Path(work), dump, report) as replica:
        proved = [rule for rule in replica.rules if "probe" in rule]
        judgement = Judgement(packets=send_traffic(replica, dump, [rule["probe"] for rule in proved], packets, chance))
        lines = replica.lines_passed()
        passed = [rule for rule in replica.rules if rule["line"] in lines]
        judgement.passed = len(passed)
        judgement.wrong += [f"{describe(rule)}\n  a packet has passed it, though: {rule['reason']}"
                            for rule in passed if rule["verdict"] in NEVER_TAKEN]

        chance.shuffle(proved)
        stateful = [rule for rule in proved if rule["verdict"] == "stateful"]
        plain = [rule for rule in proved if rule["verdict"] != "stateful"]
        sample = stateful[:max(rules // 2, rules - len(plain))]
        judgement.sequences = len(sample)
        sample += plain[:rules - len(sample)]
        judgement.probes = len(sample)
        for rule in sample:
            judgement.wrong += try_probe(replica, rule)
    return judgement
