"""Packets for the rules that an application installs as switches join, which no handler would ever ask for."""
import ipaddress
from typing import Optional

from _flowproof import describe

from .frames import ARP, ICMP, IPV4, TCP, UDP
from .paths import Values

FLOW_MOD = 14
PROTOCOLS = {"ip": {"eth_type": IPV4}, "arp": {"eth_type": ARP},
             **{name: {"eth_type": IPV4, "ip_proto": number}
                for name, number in (("icmp", ICMP), ("tcp", TCP), ("udp", UDP))}}
NUMBERS = {"nw_proto": "ip_proto", "nw_tos": "ip_tos", "tp_src": "src_port", "tp_dst": "dst_port",
           "icmp_type": "icmp_type", "icmp_code": "icmp_code"}


def fields_for(message: bytes, addresses: list[int]) -> Optional[Values]:
    """What a packet needs to match the rule that the message adds; to one of `addresses`, if that will do.

    None for a rule that drops, which is meant to, and for one that is about something else than IPv4 or ARP.
    """
    if message[1] != FLOW_MOD:
        return None
    match, _, actions = describe(message).partition(" ADD ")[2].partition("actions=")
    values: Values = {}
    for word in match.replace(",", " ").split():
        name, _, value = word.partition("=")
        if word in PROTOCOLS:
            values.update(PROTOCOLS[word])
        elif name in NUMBERS:
            values[NUMBERS[name]] = int(value.partition("/")[0], 0)
        elif name in ("nw_dst", "arp_tpa"):
            first, _, mask = value.partition("/")
            lowest = int(ipaddress.IPv4Address(first))
            bits = int(ipaddress.IPv4Address(mask)) if "." in mask else -1 << 32 - int(mask or 32)
            values["ip_dst"] = next((one for one in addresses if one & bits == lowest), lowest | ~bits & 1)
    return values if "eth_type" in values and actions.strip() != "drop" else None
