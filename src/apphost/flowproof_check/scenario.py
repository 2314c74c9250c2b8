"""The network and its hosts, as modelcheck/scenario.h wants them."""
import re
from dataclasses import dataclass, field
from typing import NamedTuple, Optional

from _flowproof import MAX_HOSTS, MAX_SWITCHES, Error

from . import frames

MAX_PORT = 0xfeff
MAX_PORTS = 255  # in all
TRAFFIC = ("ping", "tcp", "udp", "arp", "ethernet")


class Place(NamedTuple):
    node: int
    port: int


class Link(NamedTuple):
    a: Place
    b: Place


class Outgoing(NamedTuple):
    frame: bytes
    owed: bool
    needs: int = 0


@dataclass(eq=False)
class Host:
    name: str
    mac: int
    ip: int
    places: list[Place]
    gateway: int = 0  # the MAC address that it sends IP packets to, if not their destination's
    script: list[Outgoing] = field(default_factory=list)
    discovered: int = 0
    burst: int = 0
    answers: bool = True
    resolves: bool = False
    expected: int = 0  # answers to its script so far
    awaited: int = 0  # of those, how many its next packet waits for

    def send(self, kind: str, ip: int, mac: int, port: int = 80, retransmits: bool = False) -> None:
        """Adds an exchange to its script. A ping, a datagram or a frame does not wait for earlier answers."""
        fields = {"eth_src": self.mac, "ip_src": self.ip, "eth_dst": mac, "ip_dst": ip, "dst_port": port,
                  "src_port": frames.USUAL["src_port"] + len(self.script)}

        def add(needs: int, **more: int) -> None:
            self.script.append(Outgoing(frames.build({**fields, **more}), True, needs))
            self.expected += more.get("tcp_flags") != frames.ACK

        if kind == "arp":
            add(self.awaited, eth_type=frames.ARP, eth_dst=frames.BROADCAST)
            self.resolves, self.awaited = True, self.expected
        elif kind == "tcp":
            answered = self.expected + 1
            for _ in range(1 + retransmits):
                add(self.awaited, ip_proto=frames.TCP, tcp_flags=frames.SYN)
            add(answered, ip_proto=frames.TCP, tcp_flags=frames.ACK)
        elif kind == "ethernet":
            add(self.awaited, eth_type=frames.EXPERIMENT)
        else:
            add(self.awaited, ip_proto=frames.UDP if kind == "udp" else frames.ICMP)


@dataclass
class Scenario:
    switches: list[str] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    hosts: list[Host] = field(default_factory=list)
    properties: list[str] = field(default_factory=list)
    version: int = 4
    buffers: bool = True
    losses: int = 0
    duplicates: int = 0
    reorders: int = 0
    link_failures: int = 0
    expiries: int = 0
    expires_in_flight: bool = False
    deepens: bool = False  # nobody said how many packets hosts discover

    @property
    def dpids(self) -> list[int]:
        """As in Mininet, s7 is datapath 7; but if the names do not give one number each, they count from 1."""
        numbers = [int(match[1]) if (match := re.fullmatch(r"\D*(\d{1,18})", name)) else 0 for name in self.switches]
        return numbers if all(numbers) and len(set(numbers)) == len(numbers) else list(range(1, len(numbers) + 1))

    def node(self, name: str, adds: bool = False) -> int:
        if name not in self.switches:
            if not adds:
                raise Error(f'there is no switch "{name}"')
            if len(self.switches) == MAX_SWITCHES:
                raise Error(f"a network may have at most {MAX_SWITCHES} switches")
            self.switches.append(name)
        return self.switches.index(name)

    def taken(self) -> set[Place]:
        taken = {end for link in self.links for end in link} | {place for host in self.hosts for place in host.places}
        if len(taken) >= MAX_PORTS:
            raise Error(f"a network may have at most {MAX_PORTS} ports")
        return taken

    def free_place(self, node: int, lowest: int = 1) -> Place:
        taken = self.taken()
        return next(Place(node, port) for port in range(lowest, MAX_PORT) if (node, port) not in taken)

    def place(self, text: str, adds: bool = False) -> Place:
        """From "s1:3", or from "s1" for its first free port."""
        name, _, port = text.rpartition(":")
        if not name or text in self.switches:
            return self.free_place(self.node(text, adds))
        if not re.fullmatch("[0-9]{1,5}", port) or not 0 < int(port) <= MAX_PORT:
            raise Error(f'"{text}" is not SWITCH:PORT, with a port from 1 to {MAX_PORT}')
        place = Place(self.node(name, adds), int(port))
        if place in self.taken():
            raise Error(f"port {text} is used twice")
        return place

    def host(self, name: str) -> Optional[Host]:
        return next((host for host in self.hosts if host.name == name), None)

    def add_host(self, place: Place, name: str = "") -> Host:
        """With the addresses that Mininet's --mac gives."""
        number = len(self.hosts) + 1
        if number > MAX_HOSTS:
            raise Error(f"a network may have at most {MAX_HOSTS} hosts")
        name = name or f"h{number}"
        if self.host(name) or name in (*self.switches, "controller"):
            raise Error(f'the name "{name}" is used twice')
        self.hosts.append(Host(name, number, 0x0a000000 + number, [place]))
        return self.hosts[-1]

    def entrances(self, start: Place) -> list[Place]:
        """Where a packet from here enters each switch that it can reach, by a shortest way."""
        reached = [start]
        for node, _ in reached:
            for near, far in (ends for a, b in self.links for ends in ((a, b), (b, a))):
                if near.node == node and all(far.node != other.node for other in reached):
                    reached.append(far)
        return reached


def generated(description: str) -> Optional[Scenario]:
    """Port 1 of each switch is left for a host."""
    shape, _, size = description.partition(",")
    if shape not in ("linear", "ring"):
        return None
    least = 3 if shape == "ring" else 1
    size = size or str(max(least, 2))
    if not re.fullmatch("[0-9]{1,9}", size) or not least <= int(size) <= MAX_SWITCHES:
        raise Error(f'"{description}": the size must be from {least} to {MAX_SWITCHES}')
    count = int(size)
    scenario = Scenario([f"s{number}" for number in range(1, count + 1)])
    for node in range(count if shape == "ring" else count - 1):
        scenario.links.append(Link(scenario.free_place(node, 2), scenario.free_place((node + 1) % count, 2)))
    return scenario
