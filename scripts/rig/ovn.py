"""A real OVN on the Open vSwitch of a lab or a machine, and a cloud for it to run."""
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol, Sequence

from .base import Process, run, wait_for

Command = Sequence[object]


class Host(Protocol):
    dir: Path

    def vsctl(self, *arguments: object) -> str: ...


def joined(commands: Sequence[Command]) -> list[object]:
    return [word for command in commands for word in ("--", *command)]


class Ovn:
    """The databases, ovn-northd, and ovn-controller as the chassis hv1."""

    def __init__(self, stack: ExitStack, work: Path, host: Host) -> None:
        self.host = host
        folders = {name: str(host.dir) for name in ("OVS_RUNDIR", "OVN_RUNDIR", "OVS_SYSCONFDIR", "OVN_SYSCONFDIR")}
        for name in ("nb", "sb"):
            run("ovsdb-tool", "create", work / f"{name}.db", f"/usr/share/ovn/ovn-{name}.ovsschema")
            stack.enter_context(Process(["ovsdb-server", work / f"{name}.db",
                                         f"--remote=punix:{host.dir}/ovn{name}_db.sock"], work / name, folders))
            wait_for((host.dir / f"ovn{name}_db.sock").exists, "the database")
        host.vsctl("set", "open_vswitch", ".", "external_ids:system-id=hv1", "external_ids:ovn-encap-type=geneve",
                   f"external_ids:ovn-remote=unix:{host.dir}/ovnsb_db.sock", "external_ids:ovn-encap-ip=127.0.0.1")
        for daemon in ("ovn-northd", "ovn-controller"):
            stack.enter_context(Process([daemon], work / daemon, folders))
        wait_for(lambda: "br-int" in host.vsctl("list-br"), "OVN's bridge")

    def northbound(self, words: str, *more: object) -> str:
        return run("ovn-nbctl", f"--db=unix:{self.host.dir}/ovnnb_db.sock", "--timeout=500", *words.split(), *more)

    def southbound(self, *words: object) -> str:
        return run("ovn-sbctl", f"--db=unix:{self.host.dir}/ovnsb_db.sock", "--timeout=500", *words)


class Cloud:
    """Tenants, each with a router, its switches and their guests, of which every other one runs on this node.

    Guests have port security and DHCP, and are in port groups with ACLs. Each tenant has a load balancer, and
    reaches a provider network by NAT.
    """
    CHASSIS = 3

    def __init__(self, ovn: Ovn, tenants: int, switches: int, guests: int) -> None:
        self.ovn = ovn
        ovn.southbound(*joined([("chassis-add", f"far{i}", "geneve", f"127.0.1.{i + 1}") for i in range(self.CHASSIS)]))
        ovn.host.vsctl("add-br", "br-ex", "--", "set", "bridge", "br-ex", "datapath_type=dummy", "--",
                       "set", "open_vswitch", ".", "external_ids:ovn-bridge-mappings=provider:br-ex")
        ovn.northbound("ls-add public -- lsp-add public outside -- lsp-set-type outside localnet -- lsp-set-addresses "
                       "outside unknown -- lsp-set-options outside network_name=provider")
        self.local: list[str] = []
        self.remote: list[str] = []
        for tenant in range(1, tenants + 1):
            self.add_tenant(tenant, switches, guests)
        self.plug()

    def add_guest(self, tenant: int, switch: int, guest: int) -> list[Command]:
        name = f"g{tenant}-{switch}-{guest}"
        address = f"02:00:00:{tenant:02x}:{switch:02x}:{guest:02x} 10.{tenant}.{switch}.{10 + guest}"
        (self.local if guest % 2 == 1 else self.remote).append(name)
        return [("lsp-add", f"ls{tenant}-{switch}", name), ("lsp-set-addresses", name, address),
                ("lsp-set-port-security", name, address)]

    def add_router_port(self, router: str, switch: str, mac: str, network: str) -> list[Command]:
        ours, theirs = f"{router}-{switch}", f"{switch}-{router}"
        return [("lrp-add", router, ours, mac, network), ("lsp-add", switch, theirs),
                ("lsp-set-type", theirs, "router"), ("lsp-set-addresses", theirs, "router"),
                ("lsp-set-options", theirs, f"router-port={ours}")]

    def add_tenant(self, tenant: int, switches: int, guests: int) -> None:
        router, web, everyone = f"r{tenant}", f"web{tenant}", f"all{tenant}"
        commands: list[Command] = [("lr-add", router)]
        commands += self.add_router_port(router, "public", f"02:00:01:00:00:{tenant:02x}", f"172.16.{tenant}.1/16")
        commands += [("lrp-set-gateway-chassis", f"{router}-public", "hv1" if tenant % 2 == 1 else "far0"),
                     ("lr-route-add", router, "0.0.0.0/0", "172.16.0.1"),
                     ("lr-nat-add", router, "snat", f"172.16.{tenant}.1", f"10.{tenant}.0.0/16"),
                     ("lr-nat-add", router, "dnat_and_snat", f"172.16.{tenant}.2", f"10.{tenant}.1.11"),
                     ("lb-add", f"lb{tenant}", f"10.{tenant}.99.1:80", f"10.{tenant}.1.11:8080,10.{tenant}.1.12:8080")]
        names = []
        for switch in range(1, switches + 1):
            name, mac = f"ls{tenant}-{switch}", f"02:00:00:{tenant:02x}:{switch:02x}:ff"
            commands += [("ls-add", name), ("ls-lb-add", name, f"lb{tenant}")]
            commands += self.add_router_port(router, name, mac, f"10.{tenant}.{switch}.1/24")
            commands.append((f"--id=@dhcp{switch}", "create", "dhcp_options", f"cidr=10.{tenant}.{switch}.0/24",
                             f'options={{server_id="10.{tenant}.{switch}.1",server_mac="{mac}",lease_time="3600"}}'))
            for guest in range(1, guests + 1):
                commands += self.add_guest(tenant, switch, guest)
                names.append(f"g{tenant}-{switch}-{guest}")
                commands.append(("set", "logical_switch_port", names[-1], f"dhcpv4_options=@dhcp{switch}"))
        self.ovn.northbound("", *joined(commands))
        servers = names[:(len(names) + 1) // 2]
        self.ovn.northbound("", *joined([("pg-add", everyone, *names), ("pg-add", web, *servers)]))
        self.ovn.northbound("", *joined([("acl-add", *acl) for acl in [
            (everyone, "to-lport", 1001, f"outport == @{everyone} && ip", "drop"),
            (everyone, "from-lport", 1002, f"inport == @{everyone} && ip4", "allow-related"),
            (everyone, "from-lport", 1003, f"inport == @{everyone} && tcp.dst == 25", "reject"),
            (everyone, "to-lport", 1002, f"outport == @{everyone} && ip4.src == ${everyone}_ip4", "allow-related"),
            (web, "to-lport", 1002, f"outport == @{web} && ip4 && tcp.dst == {{80, 443, 8080}}", "allow-related")]]))

    def plug(self) -> None:
        """Starts the guests that have been added, here or on another chassis, and waits for their flows."""
        self.ovn.northbound("--wait=sb sync")
        if self.remote:
            self.ovn.southbound(*joined([("lsp-bind", name, f"far{i % self.CHASSIS}")
                                         for i, name in enumerate(self.remote)]))
        self.ovn.host.vsctl(*joined([command for name in self.local for command in (
            ("add-port", "br-int", name), ("set", "interface", name, "type=dummy", f"external_ids:iface-id={name}"))]))
        waits = [("wait-until", "logical_switch_port", name, "up=true") for name in self.local]
        self.ovn.northbound("", *joined(waits))
        self.ovn.northbound("--wait=hv sync")
        self.local, self.remote = [], []
