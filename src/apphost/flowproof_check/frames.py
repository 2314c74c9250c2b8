"""Ethernet frames, built from fields that may be symbolic, and read back for people and properties."""
import ipaddress
import struct
from dataclasses import dataclass
from typing import Mapping, Optional

from .strings import concatenated, packed

IPV4 = 0x0800
ARP = 0x0806
VLAN = 0x8100
IPV6 = 0x86dd
LLDP = 0x88cc
EXPERIMENT = 0x88b5
ICMP = 1
TCP = 6
UDP = 17
SYN = 0x02
ACK = 0x10
BROADCAST = (1 << 48) - 1
LLDP_GROUP = 0x0180c200000e
# Each field's width, and its value unless something asks for another. The model fills in checksums and numbers.
FIELDS = {"eth_dst": (48, 0), "eth_src": (48, 0), "eth_type": (16, IPV4), "inner_type": (16, IPV4), "vlan_id": (12, 10),
          "vlan_pcp": (3, 0), "ip_src": (32, 0), "ip_dst": (32, 0), "ip_proto": (8, ICMP), "ip_tos": (8, 0),
          "ip_ttl": (8, 64), "src_port": (16, 40000), "dst_port": (16, 80), "tcp_flags": (8, SYN), "icmp_type": (8, 8),
          "icmp_code": (8, 0), "arp_op": (16, 1)}
USUAL = {name: value for name, (_, value) in FIELDS.items()}


def payload_number(payload: bytes) -> int:
    """What a TCP or UDP packet carries, as the value of the field "payload", which is never symbolic."""
    return int.from_bytes(b"\1" + payload, "big")


def payload_bytes(number: int) -> bytes:
    return number.to_bytes((number.bit_length() + 7) // 8, "big")[1:]


def _ipv4(fields: Mapping[str, int], payload: bytes) -> list[bytes]:
    ports = [packed(fields["src_port"], 2), packed(fields["dst_port"], 2)]
    transport = {ICMP: [packed(fields["icmp_type"], 1), packed(fields["icmp_code"], 1), bytes(6), b"ping" * 5],
                 TCP: [*ports, bytes(8), b"\x50", packed(fields["tcp_flags"], 1), b"\xff\xff", bytes(4), payload],
                 UDP: [*ports, packed(8 + len(payload), 2), bytes(2), payload]
                 }.get(int(fields["ip_proto"]), [bytes(8)])
    size = 20 + sum(map(len, transport))
    return [b"\x45", packed(fields["ip_tos"], 1), packed(size, 2), bytes(4), packed(fields["ip_ttl"], 1),
            packed(fields["ip_proto"], 1), bytes(2), packed(fields["ip_src"], 4), packed(fields["ip_dst"], 4),
            *transport]


def build(fields: Mapping[str, int], payload: bytes = b"") -> bytes:
    fields = {**USUAL, **fields}
    source, target = packed(fields["eth_src"], 6), packed(fields["eth_dst"], 6)
    parts = [target, source, packed(fields["eth_type"], 2)]
    kind = int(fields["eth_type"])
    if kind == VLAN:
        parts += [packed(fields["vlan_pcp"] << 13 | fields["vlan_id"], 2), packed(fields["inner_type"], 2)]
        kind = int(fields["inner_type"])
    if kind == IPV4:
        parts += _ipv4(fields, payload or payload_bytes(fields.get("payload", 1)))
    elif kind == ARP:
        parts += [b"\0\x01\x08\0\x06\x04", packed(fields["arp_op"], 2), source, packed(fields["ip_src"], 4),
                  bytes(6) if int(fields["arp_op"]) == 1 else target, packed(fields["ip_dst"], 4)]
    elif kind == IPV6:
        no_next_header, link_local = 59, b"\xfe\x80" + bytes(8)
        parts += [struct.pack("!IHBB", 6 << 28, 0, no_next_header, 64), link_local, source, link_local, target]
    elif kind == LLDP:
        # A host's: its MAC address names its chassis and its port, for two minutes.
        parts += [b"\x02\x07\x04", source, b"\x04\x07\x03", source, b"\x06\x02\0\x78\0\0"]
    parts.append(bytes(max(0, 60 - sum(map(len, parts)))))
    return concatenated(parts)


def mac_text(mac: int) -> str:
    return mac.to_bytes(6, "big").hex(":")


def ip_text(ip: int) -> str:
    return str(ipaddress.IPv4Address(ip))


@dataclass(frozen=True)
class Packet:
    """Fields that the packet lacks are None. For ARP, ip_src and ip_dst are the sender's and the target's."""
    name: str
    data: bytes
    eth_src: str
    eth_dst: str
    eth_type: int
    vlan_id: Optional[int] = None
    ip_src: Optional[str] = None
    ip_dst: Optional[str] = None
    ip_proto: Optional[int] = None
    src_port: Optional[int] = None
    dst_port: Optional[int] = None
    tcp_flags: Optional[int] = None
    icmp_type: Optional[int] = None
    arp_op: Optional[int] = None
    payload: Optional[bytes] = None  # of TCP or UDP

    def __str__(self) -> str:
        tag = f" in VLAN {self.vlan_id}" if self.vlan_id is not None else ""
        macs = f"{self.eth_src} > {self.eth_dst}{tag}"
        if self.arp_op is not None:
            about = f"request for {self.ip_dst} from" if self.arp_op == 1 else f"reply to {self.ip_dst} from"
            return f"ARP {about} {self.ip_src}, {macs}"
        if self.ip_proto is None:
            kind = {LLDP: "LLDP", IPV6: "IPv6"}.get(self.eth_type, f"Ethernet type {self.eth_type:#06x}")
            return f"{kind}, {macs}"
        if self.src_port is None:
            kind = f"IP protocol {self.ip_proto}" if self.icmp_type is None else f"ICMP type {self.icmp_type}"
            kind = {"ICMP type 8": "ping", "ICMP type 0": "ping reply"}.get(kind, kind)
            return f"{kind} {self.ip_src} > {self.ip_dst}, {macs}"
        flags = [name for bit, name in enumerate("FIN SYN RST PSH ACK URG".split()) if (self.tcp_flags or 0) >> bit & 1]
        kind = "UDP" if self.ip_proto == UDP else f"TCP {'+'.join(flags)}".strip()
        load = self.payload or b""
        carried = f" with {len(load)} bytes {load[:24]!r}{'...' * (len(load) > 24)}" if load else ""
        return f"{kind} {self.ip_src}:{self.src_port} > {self.ip_dst}:{self.dst_port}{carried}, {macs}"


def read(name: str, data: bytes) -> Packet:
    def number(at: int, size: int) -> int:
        return int.from_bytes(data[at:at + size], "big")

    is_tagged = number(12, 2) == VLAN
    start = 18 if is_tagged else 14
    kind = number(start - 2, 2)
    found: dict[str, object] = {"vlan_id": number(14, 2) & 0xfff} if is_tagged else {}
    if kind == ARP:
        found.update(arp_op=number(start + 6, 2), ip_src=ip_text(number(start + 14, 4)),
                     ip_dst=ip_text(number(start + 24, 4)))
    elif kind == IPV4:
        protocol, transport = number(start + 9, 1), start + 4 * (number(start, 1) & 15)
        found.update(ip_proto=protocol, ip_src=ip_text(number(start + 12, 4)), ip_dst=ip_text(number(start + 16, 4)))
        if protocol in (TCP, UDP):
            header = 8 if protocol == UDP else 4 * (number(transport + 12, 1) >> 4)
            found.update(src_port=number(transport, 2), dst_port=number(transport + 2, 2),
                         payload=data[transport + header:start + number(start + 2, 2)])
        if protocol == TCP:
            found.update(tcp_flags=number(transport + 13, 1))
        if protocol == ICMP:
            found.update(icmp_type=number(transport, 1))
    return Packet(name, data, data[6:12].hex(":"), data[:6].hex(":"), kind, **found)  # type: ignore[arg-type]
