"""Network namespaces of our own, and what is attached to their devices."""
import ctypes
import itertools
import os
import platform
import re
import socket
import struct
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator

from .base import Resource, run

CLONE_NEWNET = 0x40000000
SYS_BPF = {"x86_64": 321, "aarch64": 280}.get(platform.machine())
BPF_PROG_LOAD, BPF_PROG_ATTACH, BPF_PROG_QUERY, BPF_PROG_TYPE_SCHED_CLS = 5, 8, 16, 3
TCX_SIDES = {"ingress": 46, "egress": 47}
TCX_PASS, TCX_DROP = 0, 2
LIBC = ctypes.CDLL(None, use_errno=True)
NUMBERS = itertools.count(1)


def join(descriptor: int) -> None:
    if LIBC.setns(descriptor, CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "cannot enter a network namespace")


def bpf(command: int, attributes: "ctypes.Array[ctypes.c_char]") -> int:
    result: int = LIBC.syscall(SYS_BPF, command, attributes, len(attributes))
    if result < 0:
        raise OSError(ctypes.get_errno(), f"bpf command {command} failed")
    return result


def has_tcx() -> bool:
    try:
        bpf(BPF_PROG_QUERY, ctypes.create_string_buffer(struct.pack("=II", 1, TCX_SIDES["ingress"]), 64))
    except OSError:
        return False
    return True


def tcx_programs(index: int, direction: int) -> list[int]:
    """The ids of the programs on one side of a device. Debian 12's tc and bpftool do not list these."""
    ids = (ctypes.c_uint32 * 64)()
    query = ctypes.create_string_buffer(struct.pack("=IIIIQI", index, direction, 0, 0, ctypes.addressof(ids), 64), 64)
    if not has_tcx():
        return []
    bpf(BPF_PROG_QUERY, query)
    return list(ids[:struct.unpack_from("=I", query, 24)[0]])


class Namespace:
    """One that exists already: a lab's, say."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.launcher = ["ip", "netns", "exec", name]

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Moves this thread there for a while. Sockets that it opens meanwhile stay there."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as there:
            join(there.fileno())
            try:
                yield
            finally:
                join(home.fileno())

    def run(self, *command: object) -> str:
        with self.entered():
            return run(*command)

    def ip(self, *lines: str) -> None:
        with self.entered():
            run("ip", "-batch", "-", stdin="".join(line + "\n" for line in lines))

    def tc(self, words: str) -> str:
        return self.run("tc", *words.split())

    def attach(self, device: str, side: str, verdict: int) -> None:
        """Adds, as another user of BPF would, a tcx program that gives every frame the same verdict."""
        code = ctypes.create_string_buffer(struct.pack("=BBhiBBhi", 0xb7, 0, 0, verdict, 0x95, 0, 0, 0))  # r0 = …; exit
        licence = ctypes.create_string_buffer(b"")
        program = bpf(BPF_PROG_LOAD, ctypes.create_string_buffer(
            struct.pack("=IIQQ", BPF_PROG_TYPE_SCHED_CLS, 2, ctypes.addressof(code), ctypes.addressof(licence)), 64))
        try:
            with self.entered():
                bpf(BPF_PROG_ATTACH, ctypes.create_string_buffer(
                    struct.pack("=III", socket.if_nametoindex(device), program, TCX_SIDES[side]), 32))
        finally:
            os.close(program)

    def attachments(self, device: str) -> list[str]:
        """The device's tcx programs, tc filters and qdiscs, but for the qdisc that it was made with."""
        with self.entered():
            index = socket.if_nametoindex(device)
            found = [f"tcx {side} {program}" for side, direction in TCX_SIDES.items()
                     for program in tcx_programs(index, direction)]
            shown = run("tc", "-batch", "-", stdin=f"qdisc show dev {device}\nfilter show dev {device} ingress\n"
                                                   f"filter show dev {device} egress\n")
        return found + [line.strip() for line in shown.splitlines() if not re.match(r"qdisc \w+ 0: ", line)]

    def all_attachments(self) -> dict[str, list[str]]:
        """Of each device that has any."""
        with self.entered():
            devices = [name for _, name in socket.if_nameindex()]
        return {device: found for device in devices if (found := self.attachments(device))}


class NewNamespace(Namespace, Resource):
    """Its devices send nothing by themselves, and go with it."""

    def __init__(self, role: str) -> None:
        super().__init__(f"flowproof{os.getpid()}-{next(NUMBERS)}-{role}")
        run("ip", "netns", "add", self.name)
        with self.entered():
            if (ipv6 := Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")).exists():
                ipv6.write_text("1")
        self.ip("link set lo up")

    def close(self) -> None:
        run("ip", "netns", "delete", self.name)
