"""The local route, on real Open vSwitch with veth guests in namespaces. These need root."""
import json
import os
import random
import socket
import statistics
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Callable, NamedTuple

from rig import wire
from rig.base import DATA, Json, Process, flowproof
from rig.controller import Session
from rig.guest import traffic
from rig.machine import PORT_KINDS, End, Machine
from rig.monitor import Monitor

GUESTS = 8


class Rule(NamedTuple):
    priority: int
    match: str
    port: int

    def __str__(self) -> str:
        return f"priority={self.priority},{self.match},actions=output:{self.port}"

    @property
    def deletion(self) -> str:
        return f"delete_strict priority={self.priority},{self.match}"


def subnet(number: int) -> str:
    return f"10.{1 + number // 250}.{number % 250}."


# 800 routes, and 100 pairs of rules that overlap in part.
ROUTES = [Rule(100, f"ip,nw_dst={subnet(n)}0/24", 1 + n % GUESTS) for n in range(800)]
PAIRS = [(Rule(200, f"tcp,nw_dst=10.8.{n}.0/24", 1 + n % GUESTS),
          Rule(150, f"ip,nw_src=10.9.0.0/16,nw_dst=10.8.{n}.0/24", 1 + (n + 1) % GUESTS)) for n in range(100)]
RULES = [*ROUTES, *(rule for pair in PAIRS for rule in pair)]


def hypervisor(stack: ExitStack) -> Machine:
    machine = stack.enter_context(Machine())
    machine.add_bridge("br0", list(map(str, RULES)), GUESTS)
    return machine


def watch(machine: Machine, *options: object, status_interval: float = 1) -> Monitor:
    """A monitor that has been round all the rules."""
    monitor = machine.monitor(*options, status_interval=status_interval)
    monitor.status()
    monitor.await_rounds("br0", 1)
    return monitor


def parse_end(text: str) -> End:
    bridge, port = text.split(":")
    return bridge, int(port)


def local_stanford() -> None:
    """an audit of Stanford's 16 switches as the bridges of one machine"""
    folder = DATA / "networks" / "stanford"
    ends = [parse_end(line.split()[0]) for line in (folder / "ports.txt").read_text().splitlines()]
    links = [(parse_end(a), parse_end(b)) for a, b in map(str.split, (folder / "links.txt").read_text().splitlines())]
    provable = {}
    with Machine() as machine:
        for path in sorted(folder.glob("*.flows")):
            ports = ",".join(str(port) for bridge, port in ends if bridge == path.stem)
            provable[path.stem] = flowproof("probes", path, "--ports", ports)["summary"]["provable"]
            machine.add_bridge(path.stem, path.read_text().splitlines())
        machine.add_links(*links)
        machine.add_crowd(sorted(set(ends).difference(*links)))
        began = time.monotonic()
        audit = machine.audit()
        seconds, proved, total = time.monotonic() - began, audit.summary["proved"], sum(provable.values())
        print(json.dumps(audit.summary, indent=1), *audit.report["faults"][:3], audit.log, sep="\n")
        least, name = min((one["proved"] / provable[one["switch"]], one["switch"]) for one in audit.report["switches"])
        print(f"{proved} of {total} provable rules proved ({proved / total:.2%}; least on {name}, {least:.2%}) in "
              f"{seconds:.1f} s, on {len(ends)} ports; exit status {audit.status}; "
              f"{len(machine.received())} frames at guests")


class Damage(NamedTuple):
    rule: Rule
    kinds: tuple[str, ...]  # of fault that describe it rightly
    do: Callable[[], None]
    undo: Callable[[], None]


def choose_damage(machine: Machine, sort: str, chance: random.Random) -> Damage:
    def change(*lines: object) -> Callable[[], None]:
        return lambda: machine.install("br0", *map(str, lines))

    def other_port(*ports: int) -> int:
        return chance.choice([port for port in range(1, GUESTS + 1) if port not in ports])

    rule = chance.choice(RULES)
    if sort == "deleted":
        return Damage(rule, ("missing",), change(rule.deletion), change(rule))
    if sort == "misdirected":
        # Sent to the port of the rule below it, it would look just like a missing one.
        wrong = rule._replace(port=other_port(rule.port, rule.port % GUESTS + 1))
        return Damage(rule, ("wrong_action",), change(wrong), change(rule))
    if sort == "swapped":
        upper, lower = chance.choice(PAIRS)
        swapped = upper._replace(priority=lower.priority), lower._replace(priority=upper.priority)
        return Damage(upper, ("priority",), change(upper.deletion, lower.deletion, *swapped),
                      change(*(one.deletion for one in swapped), upper, lower))
    number = chance.randrange(len(ROUTES))
    rule = ROUTES[number]
    sender = machine.guests["br0", other_port(rule.port)]
    sender.send(traffic(f"{subnet(number)}7"))
    key = machine.cache_key(f"in_port({sender.device})", f"dst={subnet(number)}")
    to = chance.choice([None, machine.guests["br0", other_port(rule.port, sender.port)]])
    return Damage(rule, ("cache", "wrong_action" if to else "missing"), lambda: machine.corrupt(key, to),
                  lambda: machine.corrupt(key, machine.guests["br0", rule.port]))


def local_faults(count: int = 100) -> None:
    """100 (or =COUNT) random faults among 1,000 rules under monitor --local --expect, at the default rate"""
    chance = random.Random(1)
    delays = defaultdict(list)
    with ExitStack() as stack:
        machine = hypervisor(stack)
        monitor = watch(machine, "--expect", machine.expectation(br0=map(str, RULES)))
        for turn in range(count):
            sort = ("deleted", "misdirected", "swapped", "corrupted")[turn % 4]
            damage = choose_damage(machine, sort, chance)
            time.sleep(chance.uniform(0, 0.5))  # so that it falls anywhere in a round
            began = time.time()
            damage.do()
            try:
                fault = monitor.expect("fault", began, 10, match=damage.rule.match)
            except TimeoutError:
                print(f"not named: {sort} {damage.rule}", flush=True)
                damage.undo()
                continue
            if fault["kind"] in damage.kinds:
                delays[sort].append(fault["time"] - began)
            else:
                print(f"named wrongly: {sort} {damage.rule}: {fault}", flush=True)
            damage.undo()
            monitor.expect("recovered", began, match=damage.rule.match)
        for sort, times in [*delays.items(), ("all", [delay for times in delays.values() for delay in times])]:
            if times:
                print(f"{sort:12}{len(times):4} named; median {statistics.median(times):.2f} s, slowest "
                      f"{max(times):.2f} s; {sum(delay >= 0.5 for delay in times)} took 0.5 s or more")
        print(f"{count} faults, {len(monitor.events('fault'))} events; {len(machine.strays())} probes at guests")


def random_changes(chance: random.Random) -> list[wire.Message]:
    """To the routes and to rules that overlap them. Some name ports that come and go."""
    lines = []
    for _ in range(20000):
        number = chance.randrange(len(ROUTES))
        match = ROUTES[number].match
        entry = chance.choice([f"priority=100,{match}", f"priority=200,tcp{match[2:]}",
                               f"priority=50,ip,nw_dst=10.{1 + number % 4}.{number % 15 * 16}.0/20"])
        actions = chance.choice(["drop", "flood", "group:1", *(f"output:{port}" for port in range(1, GUESTS + 5))])
        lines.append(chance.choice([f"add {entry},actions={actions}"] * 2 + [
            f"modify_strict {entry},actions={actions}", f"delete_strict {entry}"]))
    return wire.encode(lines)


def change_a_port(machine: Machine, chance: random.Random) -> None:
    port = GUESTS + chance.randint(1, 4)
    if chance.random() < 0.25:
        machine.guests["br0", chance.randint(1, GUESTS)].namespace.ip(
            f"link set eth0 {chance.choice(['down', 'up', 'up', 'up'])}")
    elif guest := machine.guests.get(("br0", port)):
        machine.remove_guest(guest)
    else:
        machine.add_guest("br0", port, chance.choice(PORT_KINDS))


def is_stale_entry(machine: Machine, monitor: Monitor, fault: Json) -> bool:
    """Whether the fault lasts while nothing changes, and ends when the cache is emptied.

    Under such churn Open vSwitch 3.1.0 now and then leaves an entry with old actions, which is a true fault."""
    def recovers(timeout: float) -> bool:
        try:
            monitor.expect("recovered", fault["time"], timeout, match=fault.get("match"))
        except TimeoutError:
            return False
        return True
    if recovers(2):
        return False
    machine.purge_cache()
    return recovers(5)


def local_churn(seconds: int = 600) -> None:
    """false alarms in ten minutes (or =SECONDS) of changes to rules, a group and ports under monitor --local"""
    chance = random.Random(1)
    messages = random_changes(chance)
    done = Counter[str]()
    with ExitStack() as stack:
        machine = hypervisor(stack)
        machine.install("br0", "group_id=1,type=all,bucket=output:1")
        monitor = watch(machine)
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(f"{machine.dir}/br0.mgmt")
        session = stack.enter_context(closing(Session(connection, 4)))
        end, judged = time.monotonic() + seconds, 0
        while time.monotonic() < end:
            batch = chance.sample(messages, chance.randint(1, 10))
            session.barrier(batch)
            done["rule changes"] += len(batch)
            if chance.random() < 0.05:
                change_a_port(machine, chance)
                done["port changes"] += 1
            if chance.random() < 0.02:
                machine.ofctl("mod-group", "br0", f"group_id=1,type=all,bucket=output:{chance.randint(1, GUESTS)}")
                done["group changes"] += 1
            for fault in monitor.events("fault")[judged:]:
                judged += 1
                is_stale = is_stale_entry(machine, monitor, fault)
                done["stale"] += is_stale
                print("a stale cache entry:" if is_stale else "a false alarm:", fault, flush=True)
            time.sleep(0.03)
        status, stale = monitor.switch_status("br0"), done.pop("stale", 0)
        print(", ".join(f"{count} {what}" for what, count in done.items()),
              f"and {status['probes']} probes in {seconds} s: {len(monitor.events('fault')) - stale} false alarms, "
              f"{stale} stale cache entries of Open vSwitch's own, {len(machine.received())} frames at guests")


def local_rate(rounds: int = 60) -> None:
    """a guest's packet rate without hooks, with idle hooks and under probing, in 60 (or =ROUNDS) interleaved rounds"""
    chance = random.Random(1)
    ways: dict[str, list[object] | None] = {"no hooks": None, "no hooks, again": None, "--rate 0": ["--rate", 0],
                                            "the default rate": []}
    rates, probes = defaultdict(list), defaultdict(list)
    with ExitStack() as stack:
        machine = hypervisor(stack)
        sender, receiver = machine.guests["br0", 1], machine.guests["br0", ROUTES[1].port]

        def packet_rate() -> float:
            with sender.flood(traffic(f"{subnet(1)}7"), 10, machine.work / "flood"):
                time.sleep(0.1)
                began, before = time.monotonic(), receiver.count()
                time.sleep(0.6)
                return (receiver.count() - before) / (time.monotonic() - began)
        for _ in range(rounds):
            for way in chance.sample(list(ways), len(ways)):
                machine.purge_cache()
                if (options := ways[way]) is None:
                    rates[way].append(packet_rate())
                    continue
                with machine.monitor(*options, status_interval=0.2) as monitor:
                    first = monitor.status()
                    rates[way].append(packet_rate())
                    probes[way].append(probe_rate(first, monitor.events("status")[-1]))
    for way in ways:
        ratios = [rate / base for rate, base in zip(rates[way], rates["no hooks"])]
        medians = [statistics.median(chance.choices(ratios, k=rounds)) for _ in range(2000)]
        low, *_, high = statistics.quantiles(medians, n=40)
        print(f"{way:17}{statistics.median(rates[way]):8.0f} packets/s; median ratio to the same round's without hooks "
              f"{statistics.median(ratios):.1%} (95% interval {low:.1%} to {high:.1%}); "
              f"{statistics.median(probes[way] or [0]):.0f} probes/s")


def probe_rate(first: Json, last: Json) -> float:
    sent = last["per_switch"][0]["probes"] - first["per_switch"][0]["probes"]
    return float(sent / (last["time"] - first["time"])) if sent else 0


def processor_seconds(process: Process) -> float:
    user, system = Path(f"/proc/{process.process.pid}/stat").read_text().rsplit(")", 1)[1].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def local_cpu(seconds: int = 30) -> None:
    """the share of a core that monitor --local takes for 1,000 rules at the default rate, over 30 s (or =SECONDS)"""
    with ExitStack() as stack:
        machine = hypervisor(stack)
        monitor = watch(machine)
        first, before = monitor.status(), [processor_seconds(one) for one in (monitor, machine.switch)]
        time.sleep(seconds - 0.5)
        last = monitor.status()
        ours, switchs = ((processor_seconds(one) - used) / (last["time"] - first["time"])
                         for one, used in zip((monitor, machine.switch), before))
        print(f"the monitor takes {ours:.1%} of a core and {last['memory_mib']:.0f} MiB, and ovs-vswitchd "
              f"{switchs:.1%}; {probe_rate(first, last):.0f} probes/s for {last['watched']} rules")


BENCHMARKS = [local_stanford, local_faults, local_churn, local_rate, local_cpu]
