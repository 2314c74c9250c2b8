"""Traffic for a pipeline: conversations among the addresses that it knows, and random variations on given packets."""
import random
import re
import struct
from typing import Iterator, NamedTuple, Optional

IPV4, ARP, IPV6 = 0x0800, 0x0806, 0x86dd
ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58
FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10


def checksum(data: bytes) -> bytes:
    total = int.from_bytes(data + bytes(len(data) % 2), "big") % 0xffff
    return struct.pack("!H", 0xffff - total)


class Packet(NamedTuple):
    port: int
    tunnel: str
    eth_dst: bytes
    eth_src: bytes
    tag: bytes  # a VLAN tag, or nothing
    eth_type: int
    src: bytes
    dst: bytes
    protocol: int  # for ARP, the operation
    src_port: int = 0  # for ICMP, the type
    dst_port: int = 0
    flags: int = SYN
    ttl: int = 64

    def transport(self) -> bytes:
        if self.protocol == TCP:
            # The numbers of a handshake in which both sides start from 0.
            numbers = (0 if self.flags & SYN else 1, 1 if self.flags & ACK else 0)
            data, at = struct.pack("!HHIIBBH4x", self.src_port, self.dst_port, *numbers, 0x50, self.flags, 8192), 16
        elif self.protocol == UDP:
            data, at = struct.pack("!HHH6x", self.src_port, self.dst_port, 12), 6
        else:
            data, at = struct.pack("!B3xHH16x", self.src_port % 256, 7, 1), 2
        pseudo_header = b"" if self.protocol == ICMP else self.src + self.dst + bytes([0, self.protocol, 0, len(data)])
        return data[:at] + checksum(pseudo_header + data) + data[at + 2:]

    def frame(self) -> bytes:
        head = self.eth_dst + self.eth_src + self.tag + struct.pack("!H", self.eth_type)
        if self.eth_type == ARP:
            return (head + struct.pack("!HHBBH", 1, IPV4, 6, 4, self.protocol) + self.eth_src + self.src + self.eth_dst
                    + self.dst)
        body = self.transport()
        if self.eth_type == IPV6:
            return head + struct.pack("!IHBB", 6 << 28, len(body), self.protocol, self.ttl) + self.src + self.dst + body
        start, addresses = struct.pack("!BxH4xBB", 0x45, 20 + len(body), self.ttl, self.protocol), self.src + self.dst
        return head + start + checksum(start + addresses) + addresses + body

    def reply(self) -> "Packet":
        """From where it was delivered."""
        back = self._replace(eth_dst=self.eth_src, eth_src=self.eth_dst, src=self.dst, dst=self.src, ttl=64)
        if self.eth_type == ARP:
            return back._replace(protocol=2)
        if self.protocol in (ICMP, ICMPV6):
            return back._replace(src_port=0 if self.protocol == ICMP else 129)
        return back._replace(src_port=self.dst_port, dst_port=self.src_port,
                             flags=SYN | ACK if self.flags == SYN else ACK)


def parse(port: int, frame: bytes, tunnel: str = "") -> Optional[Packet]:
    """None for what Packet cannot compose."""
    tag = frame[12:16] if frame[12:14] == b"\x81\x00" else b""
    eth_type, body = int.from_bytes(frame[12 + len(tag):14 + len(tag)], "big"), frame[14 + len(tag):].ljust(60, b"\0")
    if eth_type == ARP:
        return Packet(port, tunnel, frame[:6], frame[6:12], tag, ARP, body[14:18], body[24:28], body[7])
    if eth_type == IPV4:
        src, dst, protocol, rest = body[12:16], body[16:20], body[9], body[20:]
    elif eth_type == IPV6:
        src, dst, protocol, rest = body[8:24], body[24:40], body[6], body[40:]
    else:
        return None
    packet = Packet(port, tunnel, frame[:6], frame[6:12], tag, eth_type, src, dst, protocol)
    if protocol in (TCP, UDP):
        src_port, dst_port = struct.unpack_from("!HH", rest)
        return packet._replace(src_port=src_port, dst_port=dst_port, flags=rest[13] if protocol == TCP else SYN)
    return packet._replace(protocol=ICMP if eth_type == IPV4 else ICMPV6, src_port=rest[0])


def chatter(dump: str, ports: list[int], samples: list[Packet], chance: random.Random) -> Iterator[Packet]:
    """Without end. The samples show who may send what where; the dump gives the values that rules care about."""
    macs = sorted({bytes.fromhex(mac.replace(":", "")) for mac in re.findall(r"\b(?:\w\w:){5}\w\w\b", dump)
                   if re.fullmatch("[0-9a-f:]+", mac)} | {b"\xff" * 6})
    dotted = re.findall(r"(?<!userdata=)(?<![\w.])(?:\d+\.){3}\d+(?![\w.])", dump)
    ipv4 = sorted({bytes(map(int, address.split("."))) for address in dotted} | {bytes(4)})
    services = sorted({*map(int, re.findall(r"tp_(?:src|dst)=(\d+)\b", dump)), 22, 80})
    tunnels = sorted({packet.tunnel for packet in samples})
    by_size = {size: [packet for packet in samples if len(packet.src) == size] for size in (4, 16)}
    while True:
        packet = chance.choice(samples)
        peer = chance.choice(by_size[len(packet.src)])
        addresses = ipv4 if len(packet.src) == 4 else [peer.src, peer.dst]
        changes: list[dict[str, object]] = [
            {"eth_dst": peer.eth_src, "dst": peer.src}, {"eth_dst": peer.eth_dst, "dst": peer.dst}, {"dst": peer.src},
            {"port": peer.port, "tunnel": peer.tunnel, "eth_src": peer.eth_src, "src": peer.src, "tag": peer.tag},
            {"port": chance.choice(ports)}, {"tunnel": chance.choice(tunnels)}, {"tag": peer.tag},
            {"eth_dst": chance.choice(macs)}, {"eth_src": chance.choice(macs)}, {"src": chance.choice(addresses)},
            {"dst": chance.choice(addresses)}, {"dst": chance.randbytes(len(packet.dst))}]
        if packet.eth_type != ARP:
            icmp, echo = (ICMP, 8) if packet.eth_type == IPV4 else (ICMPV6, 128)
            changes += [{"protocol": icmp, "src_port": echo}, {"ttl": chance.choice([1, 2, 255])},
                        {"flags": chance.choice([ACK, RST, FIN | ACK])}]
            changes += [{"protocol": protocol, "flags": SYN, "dst_port": chance.choice(services),
                         "src_port": chance.choice([chance.randrange(1024, 65536), chance.choice(services)])}
                        for protocol in (TCP, TCP, UDP)]
        fields = packet._asdict()
        for change in chance.sample(changes, chance.randint(1, 3)):
            fields |= change
        yield Packet(**fields)
