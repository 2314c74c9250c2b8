"""The pipeline of a real OVN, with routers, port security, ACLs, a load balancer, NAT and remote chassis."""
import re
import tempfile
from pathlib import Path

from rig.base import flowproof
from rig.judge import judge
from rig.lab import Lab, write_network
from rig.ovn import Cloud, Ovn


def dump_of(lab):
    return lab.ofctl("dump-flows", "br-int") + lab.ofctl("dump-groups", "br-int")


def test_a_real_ovn_pipeline_is_decided_and_the_switch_agrees(stack):
    work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    lab = stack.enter_context(Lab(work, write_network(work / "n", "s\n", {"s": []}), "--direct"))
    ovn = Ovn(stack, work, lab)
    Cloud(ovn, tenants=1, switches=2, guests=4)
    # These guests run elsewhere, which leaves this node a conjunction without its clause of ports.
    ovn.northbound("acl-add ls1-1 to-lport 1004",
                   'outport == {"g1-1-2", "g1-1-4"} && udp.dst == {53, 123, 161}', "allow-related")
    ovn.northbound("--wait=hv sync")
    dump = dump_of(lab)
    stack.close()
    assert re.search(r"tp_dst=161 actions=conjunction", dump)

    report = flowproof("probes", "-", stdin=dump)
    summary = report["summary"]
    print(summary)
    assert summary["rules"] == dump.count("n_packets=") > 900
    assert summary["timeout"] == 0 and summary["unsupported"] <= summary["rules"] / 100
    assert report["mistakes"] == []

    judgement = judge(dump, report, rules=100, packets=600)
    print(judgement, *judgement.wrong, sep="\n")
    assert judgement.wrong == []
    assert judgement.probes == 100 and judgement.sequences >= 20 and judgement.passed > summary["rules"] / 4


def test_a_lone_hypervisor_under_ovn_is_proved_through_its_guests_ports(stack, machine):
    machine.vsctl("set", "open_vswitch", ".", "external_ids:ovn-bridge-datapath-type=netdev")
    northbound = Ovn(stack, machine.work, machine).northbound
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
