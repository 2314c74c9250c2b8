"""Finds one packet for each path through the packet-in handlers, for one host and one state of the controller."""
import functools
import os
from typing import Callable, NamedTuple, Optional

from . import findings, frames, paths, rules, solver
from .blur import marked, plain
from .frames import ARP, BROADCAST, FIELDS, IPV4, LLDP
from .guesses import LARGE, Guesser, with_field
from .numbers import integer
from .parsing import IS_TAGGED, PRESENCE, carries
from .paths import Path, Values
from .runtime import Runtime
from .scenario import Host, Outgoing, Place
from .terms import Condition, all_of, any_of, digit, equal, implies, less, negation, variable

VARIABLES = {name: variable(name, bits) for name, (bits, _) in FIELDS.items()}
# A handler may ask which rule sent the packet.
ORIGIN = {"reason": 1, "table_id": 8, "cookie": 64}
# MPLS, a service tag and backbone bridging announce headers that these frames lack.
UNBUILT_TYPES = (0x8847, 0x8848, 0x88a8, 0x88e7)
STRANGER_MAC, STRANGER_IP = 0x02000000fffe, 0xc6336401
MAX_GUESSES = 12_000  # in a whole search
MAX_KEPT_GUESSES = 16


def _is(name: str, value: int) -> Condition:
    return equal(VARIABLES[name], value)


def _is_none_of(name: str, values: list[int]) -> Condition:
    return negation(any_of(_is(name, value) for value in values))


@functools.lru_cache(maxsize=4096)
def _symbolic_frame(values: tuple[int, ...], payload: int) -> bytes:
    fields = {name: integer(value, VARIABLES[name]) for name, value in zip(FIELDS, values)}
    unknown = paths.unknown("a handler decides on a payload, which the solver does not choose")
    return frames.build(fields, marked(frames.payload_bytes(payload), unknown))


class Course(NamedTuple):
    """What one run of the handlers did."""
    statements: tuple[int, ...]
    indices: frozenset[object]
    has_raised: bool

    def outline(self) -> object:
        return frozenset(self.statements), self.indices, self.has_raised


class Sender:
    """Which packets a host can send, and which it would rather."""

    def __init__(self, host: Host, peers: list[Host]) -> None:
        self.host = host
        self.addresses = [(host.gateway or peer.mac, peer.ip) for peer in peers] or [(BROADCAST, STRANGER_IP)]
        self.peers = peers
        self.guessed: list[Values] = []  # packets that took a path which the solver missed
        self.sites: set[object] = set()  # the statements and decisions that its packets have reached
        self.seeds = [{**frames.USUAL, "eth_src": host.mac, "ip_src": host.ip, "eth_dst": mac, "ip_dst": ip}
                      for mac, ip in self.addresses]
        # It may pass on a stranger's packet, but poses as no other host: that would mislead any application.
        self.limits = (
            _is_none_of("eth_src", [peer.mac for peer in peers]), _is_none_of("ip_src", [peer.ip for peer in peers]),
            implies(_is("ip_src", host.ip), _is("eth_src", host.mac)),
            negation(equal(VARIABLES["eth_src"], VARIABLES["eth_dst"])),
            less(0x5ff, VARIABLES["eth_type"]), _is_none_of("eth_type", [*UNBUILT_TYPES]),
            less(0x5ff, VARIABLES["inner_type"]), _is_none_of("inner_type", [*UNBUILT_TYPES, frames.VLAN]),
            less(0, VARIABLES["ip_ttl"]), any_of([_is("arp_op", 1), _is("arp_op", 2)]))
        self.wishes = self._wishes()

    def _wishes(self) -> solver.Wishes:
        def values(name: str, *options: int) -> tuple[Condition, ...]:
            return tuple(_is(name, value) for value in options)

        is_request = all_of([carries(ARP), _is("arp_op", 1)])
        is_unicast = equal(digit(digit(VARIABLES["eth_src"], 256, 5), 2, 0), 0)
        macs, ips = zip(*self.addresses)
        return (
            (*values("eth_src", self.host.mac, STRANGER_MAC), is_unicast), values("ip_src", self.host.ip, STRANGER_IP),
            (negation(IS_TAGGED),), (carries(IPV4), carries(ARP), carries(frames.EXPERIMENT)),
            values("ip_proto", frames.ICMP, frames.TCP, frames.UDP, 253), values("arp_op", 1),
            (implies(is_request, _is("eth_dst", BROADCAST)),),
            (implies(carries(LLDP), _is("eth_dst", frames.LLDP_GROUP)),),
            tuple(all_of([_is("eth_dst", mac), _is("ip_dst", ip)]) for mac, ip in self.addresses),
            values("eth_dst", *macs, BROADCAST, STRANGER_MAC + 1), values("ip_dst", *ips, STRANGER_IP + 1),
            values("tcp_flags", frames.SYN, frames.ACK),
            *((_is(name, frames.USUAL[name]), less(0, VARIABLES[name]))
              for name in ("src_port", "dst_port", "vlan_id")),
            *(values(name, frames.USUAL[name])
              for name in ("inner_type", "vlan_pcp", "ip_tos", "ip_ttl", "icmp_type", "icmp_code")),
            *((equal(variable(name, bits), 0),) for name, bits in ORIGIN.items()))

    def solve(self, conditions: tuple[Condition, ...], path: Path) -> Optional[Values]:
        # What led through an opaque test stays as it is, if it can.
        kept = tuple((_is(name, path.values[name]),) for name in FIELDS if path.is_blind and name in path.lost)
        solution = solver.solve(self.limits + conditions, kept + self.wishes)
        return solution and {**self.seeds[0], "payload": path.values.get("payload", 1), **solution}

    def may_send(self, values: Values) -> bool:
        """As `limits` says, of the addresses."""
        mac, ip = values["eth_src"], values["ip_src"]
        return (all(mac != peer.mac and ip != peer.ip for peer in self.peers) and mac != values["eth_dst"] and
                (ip != self.host.ip or mac == self.host.mac))

    def packet_for(self, rule: bytes) -> Optional[Values]:
        fields = rules.fields_for(rule, [ip for _, ip in self.addresses])
        if fields is None or fields.get("ip_dst") == self.host.ip:
            return None
        seed = next((one for one in self.seeds if one["ip_dst"] == fields.get("ip_dst")), self.seeds[0])
        return {**seed, **fields, **({"eth_dst": BROADCAST} if fields["eth_type"] == ARP else {})}

    def is_owed(self, values: Values) -> bool:
        """Whether it is an honest packet for a host that exists."""
        if not self.peers or (values["eth_src"], values["ip_src"]) != (self.host.mac, self.host.ip):
            return False
        kind = values["inner_type" if values["eth_type"] == frames.VLAN else "eth_type"]
        mac, ip = values["eth_dst"], values["ip_dst"]
        if kind == ARP:
            is_asked = any(ip == other_ip and mac in (other, BROADCAST) for other, other_ip in self.addresses)
            return values["arp_op"] == 1 and is_asked and not self.host.gateway
        if kind == IPV4:
            return (mac, ip) in self.addresses and values["ip_ttl"] >= frames.USUAL["ip_ttl"]
        return kind != LLDP and not self.host.gateway and mac in dict(self.addresses)


class Discovery:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        hosts = runtime.scenario.hosts
        self.senders = [Sender(host, [peer for peer in hosts if peer is not host]) for host in hosts]
        self.is_buffered = runtime.scenario.buffers
        self.first_messages: dict[bytes, None] = {}  # that were sent as the switches joined
        self.has_begun = False
        self.guesser = Guesser(runtime.loader.constants)
        self.guesses = 0

    def packets(self, restore: Callable[[], None], host: int, place: Place) -> list[Outgoing]:
        self.has_begun = True
        sender = self.senders[host]
        found = [*sender.seeds, *filter(None, map(sender.packet_for, self.first_messages))]
        for entrance in self.runtime.scenario.entrances(place):
            found += self._one_for_each_path(sender, functools.partial(self._run, restore, entrance))
        owed = {frames.build(values): sender.is_owed(values) for values in found}
        return [Outgoing(*packet) for packet in owed.items()]

    def _one_for_each_path(self, sender: Sender, run: Callable[[bool], Course]) -> list[Values]:
        found: dict[object, Values] = {}
        outlines: set[object] = set()
        seeds = [*sender.seeds, *sender.guessed]
        while seeds:
            novel = []
            for path, course in paths.explore(functools.partial(run, True), seeds, sender.solve):
                sites = [one.site for one in path.branches if one.site]
                found.setdefault((course, *sites), path.values)
                outlines.add(course.outline())
                kind = path.values["ip_proto"] == frames.UDP, frozenset(path.lost if path.is_blind else ())
                if not sender.sites.issuperset(reached := [(one, kind) for one in (*course.statements, *sites)]):
                    sender.sites.update(reached)
                    novel.append((path, course))
            seeds = [guess for path, course in novel for guess in self._guess(sender, run, path, course, outlines)]
            sender.guessed += seeds
        return list(found.values())

    def _guess(self, sender: Sender, run: Callable[[bool], Course], path: Path, course: Course,
               outlines: set[object]) -> list[Values]:
        """Runs the handlers on plain packets like that of `path`, and gives those that go a new way."""
        paths.begin(path.values)
        if run(False).outline() != course.outline():
            findings.cuts[f"{self._place_of(course)}: the solver lost its way, so a path may be missing"] = None
        # This one is run only so that a decision on its payload is admitted.
        paths.begin(with_field(path.values, "payload", frames.payload_number(LARGE[:64])))
        run(True)
        found: list[Values] = []
        for guess in filter(sender.may_send, self.guesser.near(path.values, path.lost if path.is_blind else set())):
            if self.guesses == MAX_GUESSES or len(sender.guessed + found) >= MAX_KEPT_GUESSES or not paths.goes_on():
                break
            self.guesses += 1
            paths.begin(guess)
            if (other := run(False)).outline() not in outlines:
                outlines.add(other.outline())
                found.append(guess)
                if not path.is_blind:
                    findings.cuts[f"{self._place_of(other, course)}: a guessed packet took a way that the solver "
                                  "had missed, and there may be more"] = None
        return found

    def _place_of(self, course: Course, usual: Optional[Course] = None) -> str:
        """The last statement before it left the usual course."""
        shared = os.path.commonprefix([course.statements, (usual or course).statements])
        if not shared:
            return findings.short_path(self.runtime.path)
        file, line, _ = self.runtime.loader.statements[shared[-1]]
        return f"{findings.short_path(file)}:{line}"

    def _run(self, restore: Callable[[], None], place: Place, is_symbolic: bool) -> Course:
        restore()
        path = paths.current
        path.is_symbolic = True
        if is_symbolic:
            frame = _symbolic_frame(tuple(path.values[name] for name in FIELDS), path.values.get("payload", 1))
        else:
            frame = frames.build(path.values)
        message = self.runtime.parse({"kind": "packet-in", "node": place.node, "port": place.port, "reason": 0,
                                      "table": 0, "cookie": 0, "metadata": 0, "tunnel": 0, "length": len(frame),
                                      "frame": plain(frame), "buffer_id": 256 if self.is_buffered else 0xffffffff})
        message.data = path.frame = frame
        for name, bits in ORIGIN.items():
            if hasattr(message, name):
                value = path.values.get(name, 0)
                setattr(message, name, integer(value, variable(name, bits)) if is_symbolic else value)
        self.runtime.receive(message)
        _, errors = self.runtime.settle()
        if path.sees_layout and is_symbolic:
            self._consider_every_layout(path, frames.read("", plain(frame)))
        return Course(self.runtime.loader.take_trail(), frozenset(path.indices), bool(errors))

    @staticmethod
    def _consider_every_layout(path: Path, packet: frames.Packet) -> None:
        kinds = {ARP: "arp", IPV4: "ipv4", frames.IPV6: "ipv6", LLDP: "lldp"}
        protocols = {frames.ICMP: "icmp", frames.TCP: "tcp", frames.UDP: "udp"}
        tag = None if packet.vlan_id is None else "vlan"
        present = {kinds.get(packet.eth_type), protocols.get(packet.ip_proto or 0), tag}
        # They go first: the layout was settled before anything that the handler decided.
        path.branches[:0] = [paths.Branch(condition if name in present else negation(condition), None)
                             for name, condition in PRESENCE.items() if condition is not True]
