"""Just enough OpenFlow and Ethernet to talk to switches. Flow text is encoded by ovs-ofctl."""
import socket
import struct
import subprocess
import tempfile
from typing import Iterator, NamedTuple, Sequence

HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY, VENDOR, FEATURES_REQUEST, FEATURES_REPLY = range(7)
PACKET_IN, FLOW_REMOVED, PORT_STATUS, PACKET_OUT, FLOW_MOD = 10, 11, 12, 13, 14


class Message(NamedTuple):
    version: int
    type: int
    xid: int
    body: bytes = b""

    def pack(self) -> bytes:
        return struct.pack("!BBHI", self.version, self.type, 8 + len(self.body), self.xid) + self.body


def barrier_request(version: int) -> int:
    """Its type; the reply's is the next."""
    return 18 if version == 1 else 20


def multipart_request(version: int) -> int:
    return 16 if version == 1 else 18


def read_messages(connection: socket.socket) -> Iterator[Message]:
    """Until the connection ends."""
    data = b""
    while True:
        try:
            more = connection.recv(1 << 18)
        except OSError:
            return
        if not more:
            return
        data += more
        at = 0
        while len(data) - at >= 8:
            version, kind, length, xid = struct.unpack_from("!BBHI", data, at)
            if len(data) - at < length:
                break
            yield Message(version, kind, xid, data[at + 8:at + length])
            at += length
        data = data[at:]


def encode(lines: Sequence[str], version: int = 4, verb: str = "add-flows", bundle: bool = False) -> list[Message]:
    """What ovs-ofctl sends for these flow commands, or with "add-groups" for these groups."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{folder}/s")
        listener.listen()
        listener.settimeout(20)
        with open(f"{folder}/lines", "w") as file:
            file.writelines(line + "\n" for line in lines)
        with subprocess.Popen(["ovs-ofctl", "-O", f"OpenFlow1{version - 1}", "--no-names", *["--bundle"] * bundle, verb,
                               f"unix:{folder}/s", f"{folder}/lines"]), listener.accept()[0] as connection:
            connection.sendall(Message(version, HELLO, 0).pack())
            messages = []
            for message in read_messages(connection):
                if message.type == barrier_request(version):
                    connection.sendall(message._replace(type=message.type + 1).pack())
                elif message.type != HELLO:
                    messages.append(message)
                if message.type == 33:  # a bundle's open or commit; the reply's kind is the next
                    connection.sendall(message._replace(
                        body=message.body[:5] + bytes([message.body[5] + 1]) + message.body[6:]).pack())
            return messages


def udp_frame(destination: str, tos: int = 0, payload: bytes = b"", source: str = "10.9.9.9") -> bytes:
    payload = payload.ljust(18, b"\0")
    header = struct.pack("!BBHIBBH4s4s", 0x45, tos, 28 + len(payload), 0, 64, 17, 0, socket.inet_aton(source),
                         socket.inet_aton(destination))
    total = sum(struct.unpack("!10H", header))
    checksum = ~((total & 0xffff) + (total >> 16)) & 0xffff
    return (bytes.fromhex("020000000002" "020000000001" "0800") + header[:10] + struct.pack("!H", checksum)
            + header[12:] + struct.pack("!HHHH", 4000, 4000, 8 + len(payload), 0) + payload)
