"""Packets to try where the solver may be blind: made from the constants in the application's text, and at random."""
import random
import re
from typing import Iterable, Iterator

from . import frames
from .frames import FIELDS, IPV4, TCP, UDP
from .paths import Values

MAX_OF_A_KIND = 48
# How many values of a field are tried once the solver has lost track of it.
SAMPLES = {"dst_port": 1500, "src_port": 1500, "ip_dst": 300, "ip_src": 100, "eth_dst": 100, "eth_src": 100,
           "ip_tos": 256, "vlan_id": 100}
LARGE = b"x" * 1400


def _addresses(text: str) -> Iterator[tuple[str, int]]:
    """Those that it spells, or that it matches as a prefix or a pattern."""
    text = re.sub(r"\\d[+*]?(\{.*?\})?|(?<=\.)\.?[*+]", "1", text).replace("\\", "")
    for found in re.findall(r"\d{1,3}(?:\.\d{1,3}){1,3}", text):
        parts = [*map(int, found.split(".")), 1, 1][:4]
        if max(parts) < 256:
            yield from ((name, int.from_bytes(bytes(parts), "big")) for name in ("ip_dst", "ip_src"))
    for found in re.findall(r"[0-9a-fA-F]{2}(?::[0-9a-fA-F]{2}){1,5}", text):
        yield "eth_dst", int(found.replace(":", "").ljust(12, "1"), 16)


def with_field(base: Values, name: str, value: int) -> Values:
    """It changes its protocol too, if it needs another to have that field."""
    result = {**base, name: value}
    if name in ("dst_port", "src_port", "payload"):
        result.update(eth_type=IPV4, ip_proto=UDP if base["ip_proto"] == UDP else TCP)
    return result


class Guesser:
    def __init__(self, constants: Iterable[object]) -> None:
        ports = [one for one in constants if type(one) is int and 1 < one < 1 << 16]
        texts = [one for one in constants if isinstance(one, str) and 1 < len(one) < 200]
        payloads = [LARGE, *(one for one in constants if isinstance(one, bytes) and 0 < len(one) < len(LARGE)),
                    *(text.encode(errors="replace") for text in texts)]
        self.changes = [
            *((name, port) for port in ports[:MAX_OF_A_KIND] for name in ("dst_port", "src_port")),
            *[change for text in texts for change in _addresses(text)][:MAX_OF_A_KIND],
            *(("payload", frames.payload_number(payload)) for payload in payloads[:MAX_OF_A_KIND])]

    def near(self, base: Values, lost: set[str]) -> Iterator[Values]:
        draw = random.Random(0)
        samples = [(name, draw.randrange(1, 1 << FIELDS[name][0]))
                   for name, count in SAMPLES.items() if name in lost for _ in range(count)]
        return (with_field(base, *change) for change in [*self.changes, *samples])
