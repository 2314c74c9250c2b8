"""Reads --topo: a generated shape, a topology file, or a YAML or JSON file that also describes hosts."""
import contextlib
import ipaddress
import re
from typing import Any, Iterator, Optional

from _flowproof import Error, parse_topology, read_input

from . import frames
from .scenario import TRAFFIC, Host, Link, Place, Scenario, generated

MAX_BYTES = 1 << 18
MAX_COUNT = 255
TOP_KEYS = ("topology", "switches", "links", "hosts")
HOST_KEYS = ("name", "at", "mac", "ip", "gateway", "moves", "answers", "sends", "packets", "burst")
SEND_KEYS = (*TRAFFIC, "count", "port", "mac", "retransmit")
Node = Any


class Located(Error):
    """Its message starts with a file and line already."""


def read(description: str) -> Scenario:
    if scenario := generated(description):
        return scenario
    text = read_input(description, MAX_BYTES).decode(errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    if re.search(rf"\A\s*\{{|^\s*({'|'.join(TOP_KEYS)})\s*:(\s|$)", text, re.MULTILINE):
        return Reader(description).read(text)
    names, links = parse_topology(description, text)
    scenario = Scenario(links=[Link(Place(*link[:2]), Place(*link[2:])) for link in links])
    for name in names:
        scenario.node(name, adds=True)
    if not names:
        raise Error(f"{description}: it names no switch")
    return scenario


class Reader:
    """Works on YAML's nodes: they know their lines, and do not take a MAC address for a number in base 60."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.scenario = Scenario()

    @contextlib.contextmanager
    def at(self, node: Node) -> Iterator[None]:
        try:
            yield
        except Located:
            raise
        except Error as error:
            raise Located(f"{self.file}:{node.start_mark.line + 1}: {error}") from None

    def expect(self, node: Node, kind: str, what: str) -> Any:
        with self.at(node):
            if node.id != kind:
                raise Error(f"expected {what}")
        return node.value

    def text(self, node: Node) -> str:
        return str(self.expect(node, "scalar", "one value")).strip()

    def items(self, node: Optional[Node]) -> list[Node]:
        return list(self.expect(node, "sequence", "a list")) if node and node.value else []

    def keys(self, node: Node, known: tuple[str, ...]) -> dict[str, Node]:
        result = {}
        for key, value in self.expect(node, "mapping", f"some of the keys {', '.join(known)}"):
            with self.at(key):
                if self.text(key) not in known:
                    raise Error(f'unknown key "{self.text(key)}"; the keys here are {", ".join(known)}')
                if self.text(key) in result:
                    raise Error(f'the key "{self.text(key)}" is given twice')
            result[self.text(key)] = value
        return result

    def matching(self, node: Node, pattern: str, what: str) -> str:
        with self.at(node):
            if not re.fullmatch(pattern, self.text(node), re.IGNORECASE):
                raise Error(f'"{self.text(node)}" is not {what}')
        return self.text(node).lower()

    def number(self, node: Optional[Node], usual: int, most: int = MAX_COUNT) -> int:
        if node is None:
            return usual
        value = int(self.matching(node, "[0-9]{1,9}", "a whole number"))
        with self.at(node):
            if value > most:
                raise Error(f"{value} is more than {most}")
        return value

    def flag(self, node: Optional[Node], usual: bool) -> bool:
        return usual if node is None else self.matching(node, "true|false|yes|no", "true or false") in ("true", "yes")

    def mac(self, node: Optional[Node], usual: int) -> int:
        if node is None:
            return usual
        return int(re.sub("[:-]", "", self.matching(node, "([0-9a-f]{2}[:-]){5}[0-9a-f]{2}", "a MAC address")), 16)

    def ip(self, node: Node, what: str = "an IPv4 address") -> int:
        with self.at(node):
            try:
                return int(ipaddress.IPv4Address(self.text(node)))
            except ValueError:
                raise Error(f'"{self.text(node)}" is not {what}') from None

    def read(self, text: str) -> Scenario:
        import yaml
        try:
            # JSON may be indented with tabs, which YAML forbids.
            root = yaml.compose(text.replace("\t", " ") if text.lstrip().startswith("{") else text, yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            raise Error(f"{self.file}:{error.problem_mark.line + 1 if error.problem_mark else 1}: {error.problem}")
        except (yaml.YAMLError, RecursionError):
            raise Error(f"{self.file}: it is not YAML or JSON, or is nested too deeply") from None
        top = self.keys(root, TOP_KEYS)
        if "topology" in top:
            with self.at(top["topology"]):
                shape = self.matching(top["topology"], r"(linear|ring)(,\d+)?", "linear,N or ring,N")
                self.scenario = generated(shape) or self.scenario
        for node in self.items(top.get("switches")):
            with self.at(node):
                self.scenario.node(self.text(node), adds=True)
        for node in self.items(top.get("links")):
            self.link(node)
        hosts = [(self.host(node), self.keys(node, HOST_KEYS)) for node in self.items(top.get("hosts"))]
        for host, keys in hosts:
            for node in self.items(keys.get("moves")):
                with self.at(node):
                    host.places.append(self.scenario.place(self.text(node)))
            for node in self.items(keys.get("sends")):
                with self.at(node):
                    self.exchange(host, self.keys(node, SEND_KEYS))
        if not self.scenario.switches:
            raise Error(f"{self.file}: it names no switch")
        return self.scenario

    def link(self, node: Node) -> None:
        with self.at(node):
            ends = [self.text(end) for end in self.items(node)] if node.id == "sequence" else self.text(node).split()
            if len(ends) != 2 or ends[0] == ends[1]:
                raise Error('a link has two ends, as in "s1:2 s2:2"')
            self.scenario.links.append(Link(*(self.scenario.place(end, adds=True) for end in ends)))

    def host(self, node: Node) -> Host:
        keys = self.keys(node, HOST_KEYS)
        with self.at(node):
            if "at" not in keys:
                raise Error('a host needs "at", as in "at: s1:1"')
            place = self.scenario.place(self.text(keys["at"]))
            host = self.scenario.add_host(place, self.text(keys["name"]) if "name" in keys else "")
            host.mac, host.gateway = self.mac(keys.get("mac"), host.mac), self.mac(keys.get("gateway"), 0)
            host.ip = self.ip(keys["ip"]) if "ip" in keys else host.ip
            host.answers = self.flag(keys.get("answers"), True)
            host.discovered, host.burst = self.number(keys.get("packets"), 0), self.number(keys.get("burst"), 0)
            if any(other.mac == host.mac for other in self.scenario.hosts[:-1]):
                raise Error(f"two hosts have the address {frames.mac_text(host.mac)}")
        return host

    def exchange(self, host: Host, keys: dict[str, Node]) -> None:
        kinds = [kind for kind in TRAFFIC if kind in keys]
        if len(kinds) != 1:
            raise Error(f"expected exactly one of {', '.join(TRAFFIC)}")
        peer = self.scenario.host(self.text(keys[kinds[0]]))
        ip = peer.ip if peer else self.ip(keys[kinds[0]], "a host or an IPv4 address")
        peer = peer or next((other for other in self.scenario.hosts if other.ip == ip), None)
        mac = self.mac(keys.get("mac"), host.gateway or (peer.mac if peer else 0))
        if not mac and kinds != ["arp"] and not host.resolves:
            raise Error(f'no host has {frames.ip_text(ip)}: give its "mac", or send an "arp" for it first')
        for _ in range(self.number(keys.get("count"), 1)):
            host.send(kinds[0], ip, mac, self.number(keys.get("port"), 80, 65535),
                      self.flag(keys.get("retransmit"), False))
        if len(host.script) > MAX_COUNT:
            raise Error(f"a host may send at most {MAX_COUNT} packets")
