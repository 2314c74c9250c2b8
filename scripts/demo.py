"""Shows flowproof naming silent faults in real Open vSwitch: on one machine with guests, and then in a fat tree."""
import argparse
import os
import shutil
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from rig.base import FLOWPROOF, Json, Process, run, wait_for
from rig.guest import Guest
from rig.lab import Lab
from rig.machine import Machine
from rig.monitor import Monitor
from rig.namespace import NewNamespace


def say(text: str, colour: str = "") -> None:
    print(f"\x1b[{colour}m{text}\x1b[0m" if colour and sys.stdout.isatty() else text, flush=True)


def step(text: str) -> float:
    say("\n" + text, "1")
    return time.time()


def whereabouts(sightings: list[Json]) -> str:
    return " and ".join(f"port {one['port']}" for one in sightings) or "nowhere"


def tell_fault(fault: Json, began: float) -> None:
    say(f"   FAULT after {fault['time'] - began:.2f} s: {fault['kind']} rule on {fault['switch']}: "
        f"priority={fault['priority']},{fault['match']} actions={fault['actions']}", "1;31")
    say(f"   A probe should have come out at {whereabouts(fault['expected'])}, "
        f"and came out {whereabouts(fault['observed'])}.")


def tell_pings(sender: Guest, receiver: Guest, patience: float = 5) -> int:
    answered = sender.ping(receiver, 3, patience)
    say(f"   Guest {sender.port} pings guest {receiver.port}, at {receiver.address}: {answered} of 3 are answered.")
    return answered


def lack_for_guests() -> str:
    """What keeps us from making a machine with guests, if anything."""
    if os.geteuid() != 0:
        return "root, for its guests' network namespaces and the hooks on their ports. Try `sudo scripts/demo`"
    if missing := [name for name in ("ip", "ping", "ethtool") if not shutil.which(name)]:
        return "these programs: " + ", ".join(missing)
    if not os.access("/dev/net/tun", os.R_OK | os.W_OK):
        return "/dev/net/tun, for Open vSwitch's own ports"
    try:
        NewNamespace("trial").close()
    except (OSError, RuntimeError):
        return "to make network namespaces, which takes CAP_SYS_ADMIN and CAP_NET_ADMIN"
    return ""


def skip_machine(lack: str) -> bool:
    say(f"   This part is left out. It needs {lack}.", "33")
    return True


def show_machine() -> bool:
    """Returns whether all went as it should."""
    step("ONE MACHINE")
    if lack := lack_for_guests():
        return skip_machine(lack)
    with Machine() as machine:
        step("1. Starting one bridge with four guests, and `flowproof monitor --local` beside it.")
        guests = machine.add_bridge("br0", [f"priority=100,ip,nw_dst=10.0.0.{n},actions=output:{n}"
                                            for n in range(1, 5)], guests=4)
        for guest in guests:
            guest.speak_ip(*guests)
        monitor = machine.monitor(ready=False)
        monitor.status()
        if degraded := monitor.events("degraded", cause="hooks"):
            return skip_machine(f"hooks on the ports: {degraded[0]['detail']}")
        status = monitor.await_rounds("br0", 1)
        say(f"   It found br0, and keeps probing {status['watched']} of its {status['rules']} rules through the "
            "guests' ports. It has added no rule.")
        sender, receiver = guests[0], guests[2]
        answered = [tell_pings(sender, receiver)]

        began = step("2. The switch's cache entry for those pings is corrupted. It now drops them.")
        machine.corrupt_route(sender, receiver.address)
        answered.append(tell_pings(sender, receiver, 0.5))
        dump = machine.ofctl("dump-flows", "br0", "--no-stats", f"ip,nw_dst={receiver.address}")
        say(f"   The flow dump still looks right:{dump.rstrip()}")
        tell_fault(monitor.expect("fault", began), began)

        began = step("3. The cache is emptied, with `ovs-appctl revalidator/purge`.")
        machine.purge_cache()
        say(f"   RECOVERED after {monitor.expect('recovered', began)['time'] - began:.2f} s: the rule", "32")
        answered.append(tell_pings(sender, receiver))
        probes, strays = monitor.switch_status("br0")["probes"], len(machine.strays())
        say(f"   Of {probes:,} probes, {strays} reached a guest.")
        return answered == [3, 0, 3] and strays == 0 and len(monitor.events("fault")) == 1


def probes_of(monitor: Monitor, switch: str) -> int:
    return int(next(one["probes"] for one in monitor.api("status")["per_switch"] if one["switch"] == switch))


def break_rule(lab: Lab, monitor: Monitor) -> None:
    rule = "priority=100,ip,nw_dst=10.0.0.7"
    began = step("2. Switch core2 silently loses its route to 10.0.0.7.")
    lab.do("lose", "core2", rule)
    fault = monitor.expect("fault", began, switch="core2")
    dump = run("ovs-ofctl", "--no-stats", "dump-flows", f"unix:{lab.dir}/core2.sock", "ip,nw_dst=10.0.0.7")
    say(f"   Its flow dump still looks right:{dump.rstrip()}")
    tell_fault(fault, began)


def break_link(lab: Lab, monitor: Monitor) -> None:
    began = step("3. The cable at port 1 of agg3 stops carrying packets. Both its ports stay up.")
    lab.do("cut", "agg3:1")
    fault = monitor.expect("fault", began, kind="link")
    sent = probes_of(monitor, "agg3")
    say(f"   FAULT after {fault['time'] - began:.2f} s: link {fault['link']} carries nothing {fault['direction']}",
        "1;31")
    wait_for(lambda: probes_of(monitor, "agg3") > sent + 100, "more rounds of the rules")
    others = len(monitor.events("fault", began)) - 1
    say(f"   Rules that use the link and were blamed for it: {others}.")


def mend(lab: Lab, monitor: Monitor) -> None:
    began = step("4. Both are mended.")
    lab.do("mend", "core2")
    lab.do("splice", "agg3:1")
    for kind, what in (("missing", "the rule"), ("link", "the link")):
        say(f"   RECOVERED after {monitor.expect('recovered', began, kind=kind)['time'] - began:.2f} s: {what}", "32")


def keep_running(lab: Lab, monitor: Monitor) -> None:
    step(f"The page is at {monitor.url}/, until Ctrl-C.")
    say(f"Break a rule:  {FLOWPROOF} lab lose {lab.dir} core2 priority=100,ip,nw_dst=10.0.0.7\n"
        f"Mend it:       {FLOWPROOF} lab mend {lab.dir} core2\n"
        f"Ask:           {FLOWPROOF} status {monitor.url}")
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    signal.sigwait({signal.SIGINT, signal.SIGTERM})


def show_network(keeps: bool) -> bool:
    """Returns whether all went as it should."""
    step("A NETWORK")
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="flowproof-")))
        step("1. Starting a k=4 fat tree on Open vSwitch, with flowproof between its switches and their controller.")
        controller = stack.enter_context(
            Process([FLOWPROOF, "lab", "controller", "--listen", f"punix:{work}/controller.sock"], work / "controller"))
        controller.wait_for_text(controller.log, "listening")
        monitor = stack.enter_context(Monitor(work, f"unix:{work}/controller.sock", "--rate", 200, "--http", 0,
                                              status_interval=10))
        lab = stack.enter_context(Lab(work, "fattree,4", controller=monitor.target))
        ready = monitor.expect("ready", switches=len(lab.dp_ids), links=lab.info["links"])
        status = wait_for(lambda: (now := monitor.api("status"))["undecided"] == 0 and now or None, "the verdicts")
        say(f"   It found {ready['switches']} switches and {ready['links']} links, and keeps probing "
            f"{status['watched']} of the {status['rules']} rules.")
        for reason in sorted({reason for one in status["per_switch"] for reason in one["reasons"]}):
            count = sum(one["reasons"].get(reason, 0) for one in status["per_switch"])
            say(f"   It says what it cannot check: {count} rules, because {reason}.")
        break_rule(lab, monitor)
        break_link(lab, monitor)
        mend(lab, monitor)
        faults = len(monitor.events("fault"))
        probes = sum(one["probes"] for one in monitor.api("status")["per_switch"])
        step(f"2 things were broken, and {faults} faults reported, from {probes:,} probes.")
        if keeps:
            keep_running(lab, monitor)
        else:
            say("`scripts/demo --keep` leaves it running, with its page. For your own network, see docs/deployment.md.")
    return faults == 2


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/demo", description=__doc__)
    parser.add_argument("--keep", action="store_true", help="leave the network and the monitor's page running")
    keeps = parser.parse_args().keep
    return 0 if all([show_machine(), show_network(keeps)]) else 1


if __name__ == "__main__":
    sys.exit(main())
