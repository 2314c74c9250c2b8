"""Lets symbolic frames through os-ken's packet library, which otherwise runs as it is."""
import functools
import importlib
import struct
import types
from typing import Any, Callable

from os_ken.lib import addrconv, mac
from os_ken.lib.packet import packet

from . import blur, calls, findings, frames, models, paths, terms
from .strings import Octets, Text
from .terms import Condition

ETH_TYPE, INNER_TYPE = terms.variable("eth_type", 16), terms.variable("inner_type", 16)
IS_TAGGED = terms.equal(ETH_TYPE, frames.VLAN)


def carries(kind: int) -> Condition:
    return terms.any_of([terms.equal(ETH_TYPE, kind), terms.all_of([IS_TAGGED, terms.equal(INNER_TYPE, kind)])])


def _over_ipv4(protocol: int) -> Condition:
    return terms.all_of([carries(frames.IPV4), terms.equal(terms.variable("ip_proto", 8), protocol)])


# When a frame that discovery builds holds each of os-ken's protocols.
PRESENCE: dict[str, Condition] = {
    "ethernet": True, "vlan": IS_TAGGED, "arp": carries(frames.ARP), "ipv4": carries(frames.IPV4),
    "ipv6": carries(frames.IPV6), "lldp": carries(frames.LLDP), "icmp": _over_ipv4(frames.ICMP),
    "tcp": _over_ipv4(frames.TCP), "udp": _over_ipv4(frames.UDP)}
# The fields that are the same in every frame that discovery builds.
FIXED = {"ipv4": ("header_length", "total_length", "identification", "flags", "offset"),
         "tcp": ("seq", "ack", "offset", "window_size", "urgent"), "udp": ("total_length",),
         "ipv6": ("traffic_class", "flow_label", "payload_length", "nxt", "hop_limit", "src", "dst")}


def _mark_fixed_fields(protocols: list[Any]) -> None:
    for protocol in protocols:
        kind = type(protocol).__name__
        for name in FIXED.get(kind, ()):
            unknown = paths.unknown(f"a handler decides on {kind}.{name}, which the solver does not choose")
            setattr(protocol, name, blur.marked(blur.plain(getattr(protocol, name)), unknown))


def _get_protocols(self: Any, protocol: Any) -> list[Any]:
    kind = protocol if isinstance(protocol, type) else type(protocol)
    found = [one for one in vars(self)["protocols"] if isinstance(one, kind)]
    if isinstance(self.data, Octets):
        if kind.__name__ in PRESENCE:
            paths.branch(PRESENCE[kind.__name__], bool(found))
        else:
            findings.cuts[f"a handler looks for {kind.__name__}, which no discovered packet carries"] = None
    return found


def _protocols(self: Any) -> Any:
    paths.current.sees_layout |= isinstance(self.data, Octets) and "is_parsed" in vars(self)
    return vars(self)["protocols"]


def _set_protocols(self: Any, value: Any) -> None:
    vars(self)["protocols"] = value


def _converter(original: Callable[[Any], Any], symbolic: type, model: Callable[[Any], Any]) -> Callable[[Any], Any]:
    remembered = functools.lru_cache(maxsize=4096)(original)

    def convert(value: Any) -> Any:
        value = value.original() if isinstance(value, models.Copy) else value
        if isinstance(value, symbolic):
            result = remembered(blur.plain(value))
            return result if isinstance(value, Text) and "/" in value.plain() else model(value)
        return remembered(value) if type(value) in (str, bytes) else original(value)
    return convert


def adapt_os_ken() -> None:
    aware = types.SimpleNamespace(**{**vars(struct), "unpack": models.unpack, "unpack_from": models.unpack_from})
    for name in ("ip", *(f"packet.{protocol}" for protocol in PRESENCE)):
        vars(importlib.import_module(f"os_ken.lib.{name}"))["struct"] = aware
    # Its helpers call int() on addresses.
    vars(mac)["int"] = lambda *arguments: calls.callee(int)(*arguments)

    addrconv.mac.bin_to_text = _converter(addrconv.mac.bin_to_text, Octets, lambda data: data.hex_text(":"))
    addrconv.mac.text_to_bin = _converter(addrconv.mac.text_to_bin, Text, models.mac_octets)
    addrconv.ipv4.bin_to_text = _converter(addrconv.ipv4.bin_to_text, Octets, models.ipv4_text)
    addrconv.ipv4.text_to_bin = _converter(addrconv.ipv4.text_to_bin, Text, models.ipv4_octets)

    parse = packet.Packet._parser

    def parse_and_mark(self: Any, first: Any) -> None:
        frame = paths.current.frame
        # Applications often hand the parser a copy, as an array or a bytearray.
        if isinstance(frame, Octets) and bytes(self.data) == frame.plain():
            self.data = frame
        parse(self, first)
        if isinstance(self.data, Octets):
            _mark_fixed_fields(self.protocols)
            self.is_parsed = True
    packet.Packet._parser = parse_and_mark
    packet.Packet.get_protocols = _get_protocols
    packet.Packet.protocols = property(_protocols, _set_protocols)
