"""The pipeline of a real OVN: two switches and a router, with port security, ACLs, a load balancer and DHCP."""
import tempfile
from pathlib import Path

from rig.base import Process, flowproof, run, wait_for
from rig.lab import Lab, write_network


def start_ovn(stack, work, lab):
    """On the Open vSwitch of a lab or a machine. Returns a function that runs ovn-nbctl."""
    folders = {name: str(lab.dir) for name in ("OVS_RUNDIR", "OVN_RUNDIR", "OVS_SYSCONFDIR", "OVN_SYSCONFDIR")}
    for name in ("nb", "sb"):
        run("ovsdb-tool", "create", work / f"{name}.db", f"/usr/share/ovn/ovn-{name}.ovsschema")
        stack.enter_context(Process(["ovsdb-server", work / f"{name}.db",
                                     f"--remote=punix:{lab.dir}/ovn{name}_db.sock"],
                                    work / name, folders))
        wait_for((lab.dir / f"ovn{name}_db.sock").exists, "the database")
    lab.vsctl("set", "open_vswitch", ".", "external_ids:system-id=hv1", "external_ids:ovn-encap-type=geneve",
              f"external_ids:ovn-remote=unix:{lab.dir}/ovnsb_db.sock", "external_ids:ovn-encap-ip=127.0.0.1")
    for daemon in ("ovn-northd", "ovn-controller"):
        stack.enter_context(Process([daemon], work / daemon, folders))
    wait_for(lambda: "br-int" in lab.vsctl("list-br"), "OVN's bridge")

    def northbound(words, *more):
        return run("ovn-nbctl", f"--db=unix:{lab.dir}/ovnnb_db.sock", "--timeout=60", *words.split(), *more)
    return northbound


def test_a_real_ovn_pipeline_is_decided(stack):
    work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    lab = stack.enter_context(Lab(work, write_network(work / "n", "s\n", {"s": []}), "--direct"))
    northbound = start_ovn(stack, work, lab)
    northbound("lr-add r")
    for net in (1, 2):
        northbound(f"ls-add ls{net} -- lrp-add r rp{net} 00:00:00:00:ff:0{net} 10.0.{net}.1/24 -- lsp-add "
                   f"ls{net} sr{net} "
                   f"-- lsp-set-type sr{net} router -- lsp-set-addresses sr{net} router "
                   f"-- lsp-set-options sr{net} router-port=rp{net}")
        for host in (1, 2):
            port, mac = f"p{net}{host}", f"00:00:00:00:0{net}:0{host}"
            run("ovn-nbctl", f"--db=unix:{lab.dir}/ovnnb_db.sock", "lsp-add", f"ls{net}", port, *(
                word for verb in ("addresses", "port-security")
                for word in ("--", f"lsp-set-{verb}", port, f"{mac} 10.0.{net}.1{host}")))
            lab.vsctl("add-port", "br-int", port, "--", "set", "interface", port, "type=dummy",
                      f"external_ids:iface-id={port}")
    northbound("acl-add ls1 to-lport 1000 tcp.dst==22&&ip4 allow-related -- "
               "acl-add ls1 to-lport 900 ip4.src=={10.0.2.11,10.0.2.12}&&tcp.dst=={80,443,8080} drop")
    northbound("lb-add lb 10.0.9.9:80 10.0.2.11:80,10.0.2.12:80 -- ls-lb-add ls1 lb")
    options = northbound('create dhcp_options cidr=10.0.1.0/24 options:server_id="10.0.1.1" options:lease_time="3600" '
                         'options:server_mac="00:00:00:00:ff:01"')
    northbound(f"lsp-set-dhcpv4-options p11 {options}")
    northbound("wait-until logical_switch_port p22 up=true")
    northbound("--wait=hv sync")

    flows = lab.ofctl("dump-flows", "br-int")
    summary = flowproof("probes", "-", stdin=flows + lab.ofctl("dump-groups", "br-int"))["summary"]
    print(summary)
    assert summary["rules"] == flows.count("actions=") > 400
    assert summary["unsupported"] + summary["timeout"] <= summary["rules"] / 10
    assert summary["provable"] > 100


def test_a_lone_hypervisor_under_ovn_is_proved_through_its_guests_ports(stack, machine):
    machine.vsctl("set", "open_vswitch", ".", "external_ids:ovn-bridge-datapath-type=netdev")
    northbound = start_ovn(stack, machine.work, machine)
    northbound("ls-add ls")
    guests = [machine.add_guest("br-int", port, "veth", f"external_ids:iface-id=p{port}") for port in (1, 2, 3)]
    for guest in guests:
        guest.speak_ip(*guests)
        northbound(f"lsp-add ls p{guest.port}")
        for verb in "addresses", "port-security":
            northbound(f"lsp-set-{verb} p{guest.port}", f"{guest.mac} {guest.address}")
        northbound(f"wait-until logical_switch_port p{guest.port} up=true")
    northbound("--wait=hv acl-add ls to-lport 900 tcp.dst==22 drop")
    assert guests[0].ping(guests[1]) == 3

    before = machine.flows("br-int")
    provable = flowproof("probes", "-", "--ports", "1-3", stdin="\n".join(before))["summary"]["provable"]
    audit = machine.audit()
    print(f"of {provable} provable rules:", audit.summary)
    assert (audit.status, audit.report["faults"], audit.routes) == (0, [], {"br-int": "local"})
    assert audit.summary["rules"] == len(before) and audit.summary["proved"] >= 0.95 * provable > 50
    assert machine.flows("br-int") == before and machine.strays() == []
    assert guests[0].ping(guests[2]) == 3
