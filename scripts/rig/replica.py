"""A saved dump, running on a bridge of real Open vSwitch where every port can inject and observe."""
import ipaddress
import re
import resource
import socket
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import Iterable, NamedTuple, Optional, Sequence

from . import wire
from .base import Json, Resource
from .lab import Lab, write_network

CONTROLLER, LOCAL = 65533, 65534
NICIRA = 0x2320
TAP = 0xfefe  # the controller id of our own packet-ins
# Open vSwitch forgets the tunnel fields of a packet that has no tunnel destination.
SOME_DESTINATION = "192.0.2.1"
Tunnel = tuple[int, int, int]  # tun_id, tun_metadata0, tun_dst


class Sighting(NamedTuple):
    port: int
    frame: bytes
    message: tuple[int, str] = (0, "")  # to a controller: its id, and the userdata
    tunnel: Optional[Tunnel] = None  # if it was seen


def tunnel_of(text: str) -> Tunnel:
    fields = dict(field.split("=") for field in text.split(",") if field)
    return (int(fields.get("tun_id", "0"), 0), int(fields.get("tun_metadata0", "0"), 0),
            int(ipaddress.IPv4Address(fields.get("tun_dst", 0))))


def split_actions(text: str) -> list[str]:
    actions, depth = [""], 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        if letter == "," and depth == 0:
            actions.append("")
        else:
            actions[-1] += letter
    return actions


def with_taps(text: str) -> str:
    """A dummy port drops the tunnel fields, so before each output a copy brings them to us, in registers."""
    actions = []
    for action in split_actions(text):
        if action.startswith("clone("):
            action = f"clone({with_taps(action[6:-1])})"
        elif action.startswith("output:"):
            port = int(action[7:]) if action[7:].isdigit() else 0
            actions.append("clone(move:tun_id[]->xreg0[],move:tun_metadata0[0..31]->reg2[],move:tun_dst[]->reg3[],"
                           f"set_field:{port}->reg4,controller(id={TAP}))")
        actions.append(action)
    return ",".join(actions)


class Listener(Resource):
    """A controller with an id, which only collects packet-ins."""

    def __init__(self, path: Path, controller_id: int) -> None:
        self.id = controller_id
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(120)
        self.socket.connect(str(path))
        self.messages = wire.read_messages(self.socket)
        self.send(wire.HELLO)
        self.send(4, struct.pack("!III", NICIRA, 16, 2))  # packet-ins with userdata
        self.send(4, struct.pack("!II6xH", NICIRA, 20, controller_id))
        self.send(9, struct.pack("!HH", 0, 0xffff))  # without this, a passive connection gets none
        self.packet_ins()

    def send(self, kind: int, body: bytes = b"") -> None:
        self.socket.sendall(wire.Message(4, kind, 0, body).pack())

    def packet_ins(self) -> list[dict[int, bytes]]:
        """Those since the last call, each as its properties by number."""
        self.send(wire.barrier_request(4))
        found: list[dict[int, bytes]] = []
        for message in self.messages:
            assert message.type != wire.ERROR, message
            if message.type == wire.barrier_request(4) + 1:
                return found
            if message.type == wire.ECHO_REQUEST:
                self.send(wire.ECHO_REPLY, message.body)
            if message.type == 4 and message.body[:8] == struct.pack("!II", NICIRA, 30):
                found.append({})
                at = 8
                while at < len(message.body):
                    number, size = struct.unpack_from("!HH", message.body, at)
                    found[-1][number] = message.body[at + 4:at + size]
                    at += (size + 7) // 8 * 8
        raise RuntimeError("Open vSwitch has gone")

    def close(self) -> None:
        self.socket.close()


def registers_in(fields: bytes) -> list[int]:
    registers, at = [0] * 16, 0
    while at < len(fields):
        family, number, size = struct.unpack_from("!HBB", fields, at)
        if family == 1 and number >> 1 < 16:
            registers[number >> 1] = int.from_bytes(fields[at + 4:at + 8], "big")
        at += 4 + size
    return registers


class Speller:
    """Spells the rules of a report with numbers, where their dump had names for ports and tables."""

    def __init__(self, report: Json) -> None:
        self._ports = {one["port_name"]: one["port"] for one in report["ports"]
                       if "port_name" in one and one["port"] != LOCAL}
        self._tables = {rule["table_name"]: rule["table"] for rule in report["rules"] if "table_name" in rule}

    def numbered(self, text: str) -> str:
        for numbers, before in ((self._ports, r"in_port=|output:|watch_port:"),
                                (self._tables, r"goto_table:|resubmit\(,|table=")):
            if numbers:
                text = re.sub(rf'({before})"?([\w.-]+)"?', lambda found: f"{found[1]}{numbers.get(found[2], found[2])}",
                              text)
        return text

    def entry(self, rule: Json) -> str:
        return f"table={rule['table']},priority={rule['priority']},{self.numbered(rule['match'])}"


class Replica(Resource):
    """`report` is what `flowproof probes` made of `dump`. A flow's cookie is its line, and it never times out."""

    def __init__(self, work: Path, dump: str, report: Json) -> None:
        self.ports: list[int] = [one["port"] for one in report["ports"]]
        self._speller = Speller(report)
        self._has_tunnels = "tun_" in dump.lower()
        # Table 254 is the switch's own.
        self.rules: list[Json] = [rule for rule in report["rules"] if rule["table"] != 254]
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        with ExitStack() as stack:
            ports = " ".join(f"s:{port}" for port in self.ports if port != LOCAL)
            self.lab = stack.enter_context(Lab(work, write_network(work / "n", "s\n", {"s": []}, ports), "--direct"))
            # Without a cache, a change takes effect at once, and so do counters.
            self.lab.vsctl("set", "open_vswitch", ".", "other_config:flow-limit=0", *(
                word for port in self.ports
                for word in ("--", "set", "interface", self._device(port), f"options:tx_pcap={work}/{port}.pcap")))
            self.lab.calls(["upcall/set-flow-limit", "0"])
            self._captures = {port: stack.enter_context((work / f"{port}.pcap").open("rb", buffering=0))
                              for port in self.ports}
            for capture in self._captures.values():
                capture.read()
            self._load(dump)
            ids = {0, TAP, *map(int, re.findall(r"controller\([^)]*?\bid=(\d+)", dump))}
            self._listeners = [stack.enter_context(Listener(self.lab.dir / "s.mgmt", one)) for one in ids]
            self._stack = stack.pop_all()

    @staticmethod
    def _device(port: int) -> str:
        return "s" if port == LOCAL else f"s-{port}"

    def _load(self, dump: str) -> None:
        self.lab.ofctl("add-tlv-map", "s", "{class=0x102,type=0x80,len=4}->tun_metadata0")
        for meter in set(re.findall(r"\bmeter:(\d+)", dump)):
            self.lab.ofctl("add-meter", "s", f"meter={meter},pktps,band=type=drop,rate=1000000")
        groups = {number: f"group_id={number},type=all" for number in re.findall(r"\bgroup:(\d+)", dump)}
        for text, number in re.findall(r"(group_id=(\d+),.*)", re.sub(r"\\\n\s*", "", dump)):
            groups[number] = self._speller.numbered(text)
        self.lab.ofctl("add-groups", "s", "-", stdin="".join(group + "\n" for group in groups.values()))
        self._learning = {int(table or 1) for rule in self.rules for table in re.findall(
            r"\blearn\((?:table=(\d+))?", self._speller.numbered(rule["actions"]))}
        self._unlearned = [rule for rule in self.rules if rule["table"] in self._learning]
        self.add(self.rules)

    def add(self, rules: Iterable[Json]) -> None:
        lines = []
        for rule in rules:
            actions = self._speller.numbered(rule["actions"])
            lines.append(f"cookie={rule['line']},{self._speller.entry(rule)} "
                         f"actions={with_taps(actions) if self._has_tunnels else actions}\n")
        # Only a bundle loads a large pipeline in reasonable time, but it refuses some spellings of OpenFlow 1.0.
        if lines:
            self.lab.ofctl("add-flows", "s", *["--bundle"] * (len(lines) > 5000), "-", stdin="".join(lines))

    def remove(self, rule: Json) -> None:
        self.lab.ofctl("del-flows", "s", "--strict", self._speller.entry(rule))

    def forget(self) -> None:
        """Its connections, and all that it has learned. Removed rules of a table that it learns in come back."""
        self.lab.calls(["dpctl/flush-conntrack"], ["fdb/flush"])
        for table in self._learning:
            delete_all = struct.pack("!16xBBHHHIIIH2xHH4x", table, 3, 0, 0, 0, *[0xffffffff] * 3, 0, 1, 4)
            self._listeners[0].send(wire.FLOW_MOD, delete_all)
        self._listeners[0].packet_ins()
        self.add(self._unlearned)

    def send(self, port: int, frame: bytes, tunnel: str = "") -> list[Sighting]:
        """What leaves the switch for this packet."""
        # The main loop serves ten calls at most before it takes the packet, and as many before it tells a controller.
        wait: list[Sequence[str]] = [["version"]] * 21
        if tunnel:
            fields = {"tun_dst": SOME_DESTINATION} | dict(field.split("=") for field in tunnel.split(","))
            actions = "".join(f"set_field:{value}->{name}," for name, value in fields.items())
            self.lab.ofctl("packet-out", "s", f"in_port={port} packet={frame.hex()} actions={actions}table")
            self.lab.calls(*wait)
        else:
            self.lab.calls(["netdev-dummy/receive", self._device(port), frame.hex()], *wait)
        return self._collect()

    def _collect(self) -> list[Sighting]:
        seen, taps = [], []
        for listener in self._listeners:
            for packet_in in listener.packet_ins():
                if listener.id == TAP:
                    taps.append((packet_in[0], registers_in(packet_in.get(6, b""))))
                else:
                    seen.append(Sighting(CONTROLLER, packet_in[0], (listener.id, packet_in.get(7, b"").hex())))
        for port, capture in self._captures.items():
            records = capture.read()
            while records:
                size = struct.unpack_from("=I", records, 8)[0]
                frame, records = records[16:16 + size], records[16 + size:]
                tunnel = None
                if tap := next((tap for tap in taps if tap[0] == frame and tap[1][4] in (port, 0)), None):
                    taps.remove(tap)
                    high, low, option, destination = tap[1][:4]
                    is_ours = destination == int(ipaddress.IPv4Address(SOME_DESTINATION))
                    tunnel = (high << 32 | low, option, 0 if is_ours else destination)
                seen.append(Sighting(port, frame, tunnel=tunnel))
        return sorted(seen, key=lambda one: (*one[:3], one.tunnel or ()))

    def lines_passed(self) -> set[int]:
        """Of the rules that have counted a packet."""
        flows = re.findall(r"cookie=(\w+),.*? n_packets=(\d+)", self.lab.ofctl("dump-flows", "s"))
        return {int(cookie, 0) for cookie, packets in flows if packets != "0"}

    def close(self) -> None:
        self._stack.close()
