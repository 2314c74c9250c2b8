"""One machine: a private Open vSwitch with the userspace datapath on real devices, and guests behind its ports.

All of it lives in network namespaces of its own, so it needs root."""
import json
import re
import signal
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Iterable, NamedTuple, Optional, Sequence

from .base import EVERY_PROTOCOL, FLOWPROOF, Json, Process, Resource, run, wait_for
from .guest import MARK, Guest, Wire, device_name, listen, mac_of, make_tap, traffic
from .monitor import Monitor
from .namespace import Namespace, NewNamespace

End = tuple[str, int]  # a bridge and a port number
PORT_KINDS = ("veth", "tap", "internal", "macvlan")


class Audit(NamedTuple):
    status: int
    output: str
    log: str

    @property
    def report(self) -> Json:
        assert self.output, f"the audit exited with {self.status} and no report: {self.log}"
        report: Json = json.loads(self.output)
        return report

    @property
    def summary(self) -> Json:
        summary: Json = self.report["summary"]
        return summary

    @property
    def routes(self) -> dict[str, str]:
        return {one["switch"]: one["route"] for one in self.report["switches"]}


def adding(bridge: str, port: int, *settings: str) -> list[str]:
    """The words for ovs-vsctl that add a port."""
    device = device_name(bridge, port)
    return ["--", "add-port", bridge, device, "--", "set", "interface", device, f"ofport_request={port}", *settings]


class Machine(Resource):
    def __init__(self) -> None:
        self.guests: dict[End, Guest] = {}
        self._wires: list[Guest | Wire] = []
        self._crowd: Optional[Namespace] = None
        self._bridges = 0
        with ExitStack() as self.stack:
            self.work = Path(self.stack.enter_context(tempfile.TemporaryDirectory(prefix="flowproof-")))
            self.dir = self.work / "run"
            self.dir.mkdir()
            self.environment = {f"OVS_{name}DIR": str(self.dir) for name in ("RUN", "LOG", "DB", "SYSCONF")}
            self.namespace = self.stack.enter_context(NewNamespace("ovs"))
            run("ovsdb-tool", "create", self.dir / "conf.db", "/usr/share/openvswitch/vswitch.ovsschema")
            self.start_database()
            self.stack.callback(lambda: self.database.close())
            self.vsctl("--no-wait", "init")
            self.start_switch()
            self.stack.callback(lambda: self.switch.close())
            self.stack = self.stack.pop_all()

    def _start_daemon(self, name: str, *arguments: object) -> Process:
        daemon = Process([*self.namespace.launcher, name, *arguments, "--pidfile", "-vsyslog:off", "-vconsole:warn"],
                         self.work / name, self.environment)

        def has_started() -> bool:
            daemon.check_running()
            return (self.dir / f"{name}.{daemon.process.pid}.ctl").exists()
        wait_for(has_started, name)
        return daemon

    def start_database(self) -> None:
        self.database = self._start_daemon("ovsdb-server", self.dir / "conf.db", f"--remote=punix:{self.dir}/db.sock")

    def start_switch(self) -> None:
        """Also after `switch.stop()`. The bridges then come back without their rules."""
        self.switch = self._start_daemon("ovs-vswitchd", "--enable-dummy", "--disable-system")
        self.vsctl("set", "open_vswitch", ".", f"external_ids:started={self.switch.process.pid}")

    def restart_switch(self, how: int = signal.SIGTERM) -> None:
        self.switch.stop(how)
        self.start_switch()

    def vsctl(self, *arguments: object) -> str:
        return run("ovs-vsctl", f"--db=unix:{self.dir}/db.sock", "--timeout=120", *arguments)

    def appctl(self, *arguments: object) -> str:
        return run("ovs-appctl", "-t", self.dir / f"ovs-vswitchd.{self.switch.process.pid}.ctl", *arguments)

    def ofctl(self, verb: str, bridge: str, *arguments: object, stdin: str = "") -> str:
        return run("ovs-ofctl", "-O", EVERY_PROTOCOL, "--no-names", verb, f"unix:{self.dir}/{bridge}.mgmt", *arguments,
                   stdin=stdin)

    def install(self, bridge: str, *lines: str) -> None:
        """Flow commands, in one step. Lines that start with group_id= are groups, and with meter= meters."""
        for line in lines:
            if line.startswith(("group_id=", "meter=")):
                self.ofctl(f"add-{line[:5]}", bridge, line)
        flows = [line + "\n" for line in lines if not line.startswith(("group_id=", "meter="))]
        if flows:
            self.ofctl("add-flows", bridge, "--bundle", "-", stdin="".join(flows))

    def flows(self, bridge: str) -> list[str]:
        return sorted(line.strip() for line in self.ofctl("dump-flows", bridge, "--no-stats").splitlines())

    def expectation(self, **flows: Iterable[str]) -> Path:
        """A folder for --expect, with these rules for each bridge."""
        folder = Path(tempfile.mkdtemp(dir=self.work))
        for bridge, lines in flows.items():
            (folder / f"{bridge}.flows").write_text("".join(line + "\n" for line in lines))
        return folder

    def add_bridge(self, name: str, flows: Sequence[str] = (), guests: int = 0) -> list[Guest]:
        """With veth guests at ports 1, 2 and so on."""
        self._bridges += 1
        self.vsctl("add-br", name, "--", "set", "bridge", name, "datapath_type=netdev", "fail_mode=secure",
                   f"protocols={EVERY_PROTOCOL}", f"other-config:datapath-id={self._bridges:016x}",
                   "other-config:disable-in-band=true")
        added = [self.add_guest(name, port) for port in range(1, guests + 1)]
        self.install(name, *flows)
        return added

    def add_guest(self, bridge: str, port: int, kind: str = "veth", *settings: str) -> Guest:
        """The guest listens before the switch can send to it. A macvlan stands in for a physical port."""
        device = device_name(bridge, port)
        if kind == "tap":
            guest = Guest(bridge, port, make_tap(self.namespace, device), None)
        else:
            home = NewNamespace(device)
            try:
                self._cable(bridge, port, kind, home)
                home.ip(f"link set eth0 address {mac_of(port)} up")
                guest = Guest(bridge, port, listen(home, "eth0"), home)
            except BaseException:
                home.close()
                raise
        self.guests[bridge, port] = guest
        self._wires.append(guest)
        self.namespace.ip(f"link set {device} up")
        if kind != "internal":
            self.vsctl(*adding(bridge, port, *settings))
        return guest

    def _cable(self, bridge: str, port: int, kind: str, home: Namespace) -> None:
        device = device_name(bridge, port)
        if kind == "veth":
            self.namespace.ip(f"link add {device} type veth peer name eth0 netns {home.name}")
        elif kind == "macvlan":
            self.namespace.ip(f"link add {device}l type veth peer name eth0 netns {home.name}",
                              f"link set {device}l up", f"link add {device} link {device}l type macvlan mode passthru")
        else:
            # The guest gets what the machine's own stack would. A socket on the device sees frames before any hook.
            self.vsctl(*adding(bridge, port, "type=internal"))
            self.namespace.ip(f"link add link {device} name eth0 netns {home.name} type macvlan mode passthru")

    def remove_guest(self, guest: Guest, device_first: bool = False) -> None:
        """What it has received still counts in `received`."""
        if device_first:
            self.namespace.ip(f"link delete {guest.device}")
        self.vsctl("del-port", guest.device)
        if not device_first:
            with self.namespace.entered():
                run("ip", "link", "delete", guest.device, ok=(0, 1))  # an internal port's has gone with it
        self.guests.pop((guest.bridge, guest.port)).close()

    def add_crowd(self, ends: Sequence[End]) -> None:
        """Many veth ports at once, whose guests share one namespace and only listen."""
        if not self._crowd:
            self._crowd = self.stack.enter_context(NewNamespace("crowd"))
            self._wires.append(listen(self._crowd))
        devices = [device_name(*end) for end in ends]
        self.namespace.ip(*(f"link add {one} up type veth peer name {one} netns {self._crowd.name}" for one in devices))
        self._crowd.ip(*(f"link set {one} up" for one in devices))
        self.vsctl(*(word for end in ends for word in adding(*end)))

    def add_links(self, *links: tuple[End, End]) -> None:
        """Each is a veth pair."""
        names = [(device_name(*a), device_name(*b)) for a, b in links]
        self.namespace.ip(*(f"link add {a} up type veth peer name {b}\nlink set {b} up" for a, b in names))
        self.vsctl(*(word for link in links for end in link for word in adding(*end)))

    def add_port(self, bridge: str, port: int, *settings: str) -> None:
        """One that needs no device: "type=dummy", say."""
        self.vsctl(*adding(bridge, port, *settings))

    def received(self) -> list[bytes]:
        """Every frame that any guest has ever received."""
        if self.switch.process.poll() is None:
            # One thread both answers these and forwards, so it has been through its ports in between.
            self.appctl("version")
            self.appctl("version")
        return [frame for wire in self._wires for frame in wire.received()]

    def strays(self) -> list[bytes]:
        """Those of them that no guest sent."""
        return [frame for frame in self.received() if MARK not in frame]

    def packets(self, bridge: str, match: str = "") -> int:
        """How many packets the rules within a match have taken."""
        self.appctl("revalidator/wait")
        self.appctl("revalidator/wait")  # the first round may have begun before the last packet
        return int(re.findall(r"packet_count=(\d+)", self.ofctl("dump-aggregate", bridge, match))[0])

    def cache(self) -> list[str]:
        """The datapath's entries."""
        return [line for line in self.appctl("dpctl/dump-flows", "-m", "--names").splitlines() if "actions:" in line]

    def cache_key(self, *texts: str) -> str:
        """Waits for an entry with all these texts, and gives its key as dpctl/mod-flow and dpctl/del-flow take it."""
        lines = wait_for(lambda: [line for line in self.cache() if all(text in line for text in texts)],
                         f"a cache entry with {texts}")
        return lines[0].split(", packets:")[0]

    def corrupt(self, key: str, to: Optional[Guest] = None) -> None:
        """Makes a cache entry drop its packets, or send them to a guest. The flow dump stays right."""
        actions = re.findall(rf"port (\d+): {to.device}\b", self.appctl("dpctl/show"))[0] if to else "drop"
        self.appctl("dpctl/mod-flow", "netdev@ovs-netdev", key, actions)

    def corrupt_route(self, sender: Guest, destination: str, to: Optional[Guest] = None) -> str:
        """Corrupts the entry that a guest's packet to a host route makes, and returns its key."""
        sender.send(traffic(destination))
        key = self.cache_key(f"in_port({sender.device})", f"dst={destination},")
        self.corrupt(key, to)
        return key

    def purge_cache(self) -> None:
        self.appctl("revalidator/purge")

    def launcher(self, inside: bool = True, prefix: Sequence[object] = ()) -> list[object]:
        """What runs a program so that it finds this Open vSwitch, inside its namespace or from outside."""
        return [*(self.namespace.launcher if inside else []), "env", f"OVS_RUNDIR={self.dir}", *prefix]

    def audit(self, *options: object, inside: bool = True, prefix: Sequence[object] = (), text: bool = False) -> Audit:
        command = [*self.launcher(inside, prefix), FLOWPROOF, "audit", "--local", *options, *["--json"] * (not text)]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600)
        return Audit(done.returncode, done.stdout, done.stderr)

    def monitor(self, *options: object, controller: Optional[str] = None, inside: bool = True,
                prefix: Sequence[object] = (), ready: bool = True, status_interval: float = 0.1) -> Monitor:
        """It is stopped with the machine, if not before."""
        work = Path(tempfile.mkdtemp(dir=self.work))
        # Open vSwitch dials only sockets in its own folder.
        monitor = self.stack.enter_context(Monitor(work, controller, "--local", *options,
                                                   listen=f"punix:{self.dir}/monitor.sock",
                                                   launcher=self.launcher(inside, prefix),
                                                   status_interval=status_interval))
        if ready:
            monitor.expect("ready")
        return monitor

    def close(self) -> None:
        with ExitStack() as guests:
            for wire in self._wires:
                guests.callback(wire.close)
            self.stack.close()
