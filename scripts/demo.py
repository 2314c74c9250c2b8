"""Shows flowproof at work: a fat tree of real Open vSwitch switches, in which a rule and a link break silently."""
import argparse
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from rig.base import FLOWPROOF, Json, Process, run, wait_for
from rig.lab import Lab
from rig.monitor import Monitor


def say(text: str, colour: str = "") -> None:
    print(f"\x1b[{colour}m{text}\x1b[0m" if colour and sys.stdout.isatty() else text, flush=True)


def step(text: str) -> float:
    say("\n" + text, "1")
    return time.time()


def whereabouts(sightings: list[Json]) -> str:
    return " and ".join(f"port {one['port']}" for one in sightings) or "nowhere"


def probes_of(monitor: Monitor, switch: str) -> int:
    return int(next(one["probes"] for one in monitor.api("status")["per_switch"] if one["switch"] == switch))


def break_rule(lab: Lab, monitor: Monitor) -> None:
    rule = "priority=100,ip,nw_dst=10.0.0.7"
    began = step("2. Switch core2 silently loses its route to 10.0.0.7.")
    lab.do("lose", "core2", rule)
    fault = monitor.expect("fault", began, switch="core2")
    dump = run("ovs-ofctl", "--no-stats", "dump-flows", f"unix:{lab.dir}/core2.sock", "ip,nw_dst=10.0.0.7")
    say(f"   Its flow dump still looks right:{dump.rstrip()}")
    say(f"   FAULT after {fault['time'] - began:.2f} s: {fault['kind']} rule on {fault['switch']}: "
        f"priority={fault['priority']},{fault['match']} actions={fault['actions']}", "1;31")
    say(f"   A probe should have come out at {whereabouts(fault['expected'])}, "
        f"and came out {whereabouts(fault['observed'])}.")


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


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/demo", description=__doc__)
    parser.add_argument("--keep", action="store_true", help="leave the network and the monitor's page running")
    keeps = parser.parse_args().keep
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
    return 0 if faults == 2 else 1


if __name__ == "__main__":
    sys.exit(main())
