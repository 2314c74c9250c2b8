"""What sits behind a port of a machine's bridge. It can send any frame, and keeps every frame that it receives."""
import errno
import fcntl
import os
import socket
import struct
import sys
from pathlib import Path
from typing import Optional

from .base import Process, Resource, run
from .namespace import Namespace, NewNamespace
from .wire import udp_frame

ETH_P_ALL, SOL_PACKET, PACKET_IGNORE_OUTGOING, SO_RCVBUFFORCE = 3, 263, 23, 33
TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454ca, 0x2, 0x1000
MARK = b"by guest"  # in all the guests' own traffic

# Sends one frame through eth0 as fast as it can, for at most so many seconds.
FLOOD = """
import socket, sys, time
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
wire.bind(("eth0", 0))
frame, end = bytes.fromhex(sys.argv[1]), time.monotonic() + float(sys.argv[2])
print("flooding", flush=True)
while time.monotonic() < end:
    for _ in range(256):
        try:
            wire.send(frame)
        except OSError:
            pass
"""


class Wire(Resource):
    """A descriptor through which frames come and go, one for each read or write."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor: Optional[int] = descriptor
        self._frames: list[bytes] = []
        os.set_blocking(descriptor, False)

    def send(self, *frames: bytes) -> None:
        assert self._descriptor is not None
        for frame in frames:
            os.write(self._descriptor, frame)

    def received(self) -> list[bytes]:
        """All so far. Of a flood, only what its queue could hold."""
        while self._descriptor is not None:
            try:
                self._frames.append(os.read(self._descriptor, 65536))
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENETDOWN:  # which is said once, before the frames that still wait
                    break
        return list(self._frames)

    def close(self) -> None:
        self.received()
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None


def listen(namespace: Namespace, device: Optional[str] = None) -> Wire:
    """On one device, or on all that the namespace has or will have."""
    with namespace.entered():
        wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0 if device else socket.htons(ETH_P_ALL))
        wire.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)
        wire.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
        if device:
            wire.bind((device, ETH_P_ALL))
    return Wire(wire.detach())


def make_tap(namespace: Namespace, device: str) -> Wire:
    """A tap device, held as a virtual machine holds it. It goes when it is closed."""
    with namespace.entered():
        descriptor = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", device.encode(), IFF_TAP | IFF_NO_PI))
    return Wire(descriptor)


class Guest(Resource):
    """`device` is the switch's end. All but the guest of a tap have a namespace, in which their own end is eth0."""

    def __init__(self, bridge: str, port: int, wire: Wire, namespace: Optional[NewNamespace]) -> None:
        self.bridge, self.port, self.device = bridge, port, device_name(bridge, port)
        self.mac, self.address = mac_of(port), address_of(port)
        self.send, self.received = wire.send, wire.received
        self._wire, self._namespace = wire, namespace

    @property
    def namespace(self) -> Namespace:
        assert self._namespace, "the guest of a tap has no network stack"
        return self._namespace

    def speak_ip(self, *neighbours: "Guest") -> None:
        """Gives it an address, and so makes it answer. It needs no ARP for the neighbours."""
        self.namespace.ip(f"address add {self.address}/24 dev eth0",
                          *(f"neighbour add {one.address} lladdr {one.mac} dev eth0" for one in neighbours
                            if one is not self))
        # The userspace datapath does not fill in checksums that the sender left to the hardware.
        self.namespace.run("ethtool", "-K", "eth0", "tx", "off")

    def ping(self, other: "Guest", count: int = 3, patience: float = 5) -> int:
        """How many of the pings are answered."""
        # One at a time: after its first answer, ping waits for the others only twice as long as that one took.
        command = [*self.namespace.launcher, "ping", "-nq", "-c1", "-W", patience, "-p", MARK.hex(), other.address]
        return sum(" 1 received" in run(*command, ok=(0, 1)) for _ in range(count))

    def flood(self, frame: bytes, seconds: float, stem: Path) -> Process:
        process = Process([*self.namespace.launcher, sys.executable, "-c", FLOOD, frame.hex(), seconds], stem)
        process.wait_for_text(process.output, "flooding")
        return process

    def count(self) -> int:
        """How many frames have come, by its device's counter."""
        with self.namespace.entered():
            lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
        return next(int(line.split()[2]) for line in lines if line.split()[0] == "eth0:")

    def close(self) -> None:
        self._wire.close()
        if self._namespace:
            self._namespace.close()
        self._namespace = None


def traffic(destination: str, source: str = "10.9.9.9") -> bytes:
    """A frame that is known for a guest's own."""
    return udp_frame(destination, payload=MARK, source=source)


def device_name(bridge: str, port: int) -> str:
    return f"{bridge}-{port}"


def mac_of(port: int) -> str:
    return f"02:00:00:00:{port >> 8:02x}:{port & 255:02x}"


def address_of(port: int) -> str:
    return f"10.0.0.{port}"
