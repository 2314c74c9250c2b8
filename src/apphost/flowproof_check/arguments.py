"""The command line, and the scenario that it describes."""
import argparse
import os
from typing import Any, Callable

from _flowproof import PROPERTIES, Error

from . import network_file
from .scenario import TRAFFIC, Scenario

DEFAULT_PROPERTIES = ["no-forwarding-loops", "no-black-holes", "no-forgotten-packets"]
STRATEGIES = ["pkt-seq", "no-delay", "unusual", "flow-ir", "random"]
OTHER_NAMES = {"full": "pkt-seq", "random-walk": "random", "random-walks": "random"}
VERSIONS = {"1.0": 1, "1.3": 4}
# What a saved trace needs to be replayed, with the defaults.
SETUP: dict[str, Any] = {
    "topo": "linear,2", "host": [], "move": [], "pings": None, "traffic": "ping", "arp": False, "packets": None,
    "burst": None, "property": DEFAULT_PROPERTIES, "loss": 0, "duplicate": 0, "reorder": 0, "link_failures": 0,
    "timeouts": "quiet", "expiries": 2, "ticks": 3, "no_buffers": False, "openflow": None}
DEFAULT_BURST = 1


def _between(least: float, most: float, kind: Callable[[str], Any] = int) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not least <= kind(text) <= most:
            raise argparse.ArgumentTypeError(f"{text} is not from {least} to {most}")
        return kind(text)
    return number


def _strategy(text: str) -> str:
    name = text.lower().replace("_", "-")
    return OTHER_NAMES.get(name, name)


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        prog="flowproof check", description="Model-check an os-ken or Ryu application.", allow_abbrev=False,
        epilog="Exit status: 0 nothing found, 1 a violation found, 2 trouble.")
    result.add_argument("app", metavar="APP.py", help="the application, as osken-manager takes it")
    count = _between(0, 255)

    add = result.add_argument_group("the network").add_argument
    add("--topo", metavar="linear,N|ring,N|FILE", help="default: linear,2")
    add("--host", action="append", metavar="NAME=SWITCH[:PORT]", help="default: one on the first and the last switch")
    add("--move", action="append", metavar="HOST=SWITCH[:PORT]", help="the host may move there at any time")
    add("--openflow", choices=VERSIONS, help="for an application that speaks both")
    add("--no-buffers", action="store_true", default=None, help="switches buffer nothing, like Open vSwitch")
    add("--timeouts", choices=("quiet", "any", "never"), help="when rules may expire; default: quiet")
    add("--expiries", type=count, metavar="N", help=f"how many may; default: {SETUP['expiries']}")
    for name, what in (("loss", "lose"), ("duplicate", "duplicate"), ("reorder", "reorder")):
        add(f"--{name}", type=count, nargs="?", const=1, metavar="N", help=f"links may {what} N packets")
    add("--link-failures", type=count, nargs="?", const=1, metavar="N", help="N links may fail")

    add = result.add_argument_group("what hosts and threads do").add_argument
    add("--pings", type=count, metavar="N", help="the first host sends the last N concurrent pings")
    add("--traffic", choices=[kind for kind in TRAFFIC if kind != "arp"], help="what those pings are; default: ping")
    add("--arp", action="store_true", default=None, help="it asks for the address first")
    add("--packets", type=count, metavar="N",
        help="without --pings, each host sends N discovered packets; default: 1, then 2 if that is quick")
    add("--burst", type=_between(1, 255), metavar="N",
        help=f"at most N of a host's packets are unanswered; default: {DEFAULT_BURST} for discovered ones")
    add("--ticks", type=count, metavar="N", help=f"a sleeping thread wakes N times; default: {SETUP['ticks']}")

    add = result.add_argument_group("the search").add_argument
    add("--property", action="append", metavar="NAME|FILE.py",
        help=f"any of {', '.join(PROPERTIES)}; default: {', '.join(DEFAULT_PROPERTIES)}")
    add("--all", action="store_true", help="go on after the first violation")
    add("--strategy", type=_strategy, choices=STRATEGIES, default="pkt-seq", help="only the default leaves nothing out")
    add("--same-flow", metavar="FILE.py", help="for flow-ir: defines same_flow(packet, other)")
    add("--walks", type=_between(1, 10 ** 12), default=2000, metavar="N", help="for random; default: %(default)s")
    add("--seed", type=_between(0, 2 ** 63), default=1, metavar="N", help="for random")
    add("--no-reduction", action="store_true", help="turn partial-order reduction off")
    add("--threads", type=_between(1, 256), default=min(len(os.sched_getaffinity(0)), 8), metavar="N")
    add("--time-limit", type=_between(0, 10 ** 9, float), default=600, metavar="SECONDS", help="default: %(default)s")
    add("--memory-limit", type=_between(1, 10 ** 9), default=4096, metavar="MIB", help="default: %(default)s")
    add("--max-states", type=_between(1, 2 ** 62), default=2 ** 62, metavar="N")

    add = result.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON document")
    add("--save", metavar="TRACE", help="write the report with its traces to a file")
    add("--diagram", metavar="FILE.svg", help="draw the first violation as a sequence diagram")
    add("--replay", metavar="TRACE", help="run a saved trace again, instead of searching")
    add("--violation", type=_between(1, 10 ** 6), default=1, metavar="N", help="which one to replay or draw")
    add("--step", action="store_true", help="in a replay, show tables and buffers after each step, and wait for Enter")
    add("--verbose", action="store_true", help="pass on what the application prints and logs, to standard error")
    return result


def fill_in(options: argparse.Namespace, saved: list[str]) -> list[str]:
    """Takes what was not given from a saved trace's words, or else the defaults; and returns the words to save."""
    earlier = parser().parse_args([*saved, "APP.py"])
    words = []
    for name, default in SETUP.items():
        given = [value for value in (getattr(options, name), getattr(earlier, name)) if value is not None]
        setattr(options, name, given[0] if given else default)
        flag = "--" + name.replace("_", "-")
        for value in given[0] if given and isinstance(given[0], list) else given[:1]:
            words.append(flag if value is True else f"{flag}={value}")
    for name in options.property:
        if name not in PROPERTIES and not name.endswith(".py"):
            raise Error(f'unknown property "{name}": give a FILE.py, or one of {", ".join(PROPERTIES)}')
    return words


def _split(flag: str, text: str) -> tuple[str, str]:
    name, _, place = text.partition("=")
    if not name or not place:
        raise Error(f'{flag} "{text}": expected NAME=SWITCH or NAME=SWITCH:PORT')
    return name, place


def _place_hosts(scenario: Scenario, options: argparse.Namespace) -> None:
    for text in options.host:
        name, place = _split("--host", text)
        scenario.add_host(scenario.place(place), name)
    if not scenario.hosts:
        for node in (0, len(scenario.switches) - 1):
            scenario.add_host(scenario.free_place(node))
    for text in options.move:
        name, place = _split("--move", text)
        host = scenario.host(name)
        if not host:
            raise Error(f'--move "{text}": there is no host "{name}"')
        host.places.append(scenario.place(place))


def _plan_traffic(scenario: Scenario, options: argparse.Namespace) -> None:
    first, last = scenario.hosts[0], scenario.hosts[-1]
    if options.pings is not None:
        if first is last:
            raise Error("--pings needs two hosts")
        if options.arp:
            first.send("arp", last.ip, 0)
        for _ in range(options.pings):
            first.send(options.traffic, last.ip, first.gateway or last.mac)
    elif options.packets is not None or not any(host.script or host.discovered for host in scenario.hosts):
        scenario.deepens = options.packets is None
        for host in scenario.hosts:
            host.discovered = 1 if scenario.deepens else options.packets
    for host in scenario.hosts:
        host.burst = options.burst or host.burst or (DEFAULT_BURST if host.discovered else 0)
        if len(host.script) + host.discovered > network_file.MAX_COUNT:
            raise Error(f"{host.name} may send at most {network_file.MAX_COUNT} packets")


def scenario_of(options: argparse.Namespace) -> Scenario:
    scenario = network_file.read(options.topo)
    _place_hosts(scenario, options)
    _plan_traffic(scenario, options)
    scenario.properties = [name for name in options.property if name in PROPERTIES]
    scenario.buffers = not options.no_buffers
    scenario.losses, scenario.duplicates, scenario.reorders = options.loss, options.duplicate, options.reorder
    scenario.link_failures = options.link_failures
    scenario.expiries = 0 if options.timeouts == "never" else options.expiries
    scenario.expires_in_flight = options.timeouts == "any"
    return scenario
