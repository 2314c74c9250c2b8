"""Flows for one bridge with many guests, in the shapes that controllers give them. Guest N is on port N."""
import random
from typing import Callable


def guests(count: int) -> list[tuple[int, str, str]]:
    """Each one's port, MAC address and IP address."""
    draw = random.Random(count)
    macs = ["fa:16:3e:" + number.to_bytes(3, "big").hex(":") for number in draw.sample(range(1 << 24), count)]
    addresses = [f"10.0.{number // 256}.{number % 256}" for number in draw.sample(range(1 << 16), count)]
    return list(zip(range(1, count + 1), macs, addresses))


def switched(count: int, otherwise: str) -> list[str]:
    return [*(f"priority=9,dl_dst={mac},actions=output:{port}" for port, mac, _ in guests(count)),
            f"priority=0,actions={otherwise}"]


def learned(count: int) -> list[str]:
    """A VLAN, a table of known sources that reports the others, and a table of destinations that floods the others."""
    everyone = ",".join(f"output:{port}" for port in range(1, count + 1))
    flows = ["table=1,priority=0,actions=controller,resubmit(,2)", f"table=2,priority=0,actions=strip_vlan,{everyone}"]
    for port, mac, _ in guests(count):
        flows += [f"in_port={port},vlan_tci=0/0x1fff,actions=mod_vlan_vid:7,resubmit(,1)",
                  f"table=1,in_port={port},dl_vlan=7,dl_src={mac},actions=resubmit(,2)",
                  f"table=2,dl_vlan=7,dl_dst={mac},actions=strip_vlan,output:{port}"]
    return flows


def firewalled(count: int) -> list[str]:
    """Registers for the port and its network, port security, conntrack, and a security group as a conjunction."""
    track = "zone=NXM_NX_REG6[0..15]"
    flows = [f"table=2,priority=9,ct_state=+new,ip,actions=ct(commit,{track}),resubmit(,3)",
             "table=3,priority=0,actions=NORMAL"]
    for port, mac, address in guests(count):
        own, sent = f"reg5={port},in_port={port},dl_src={mac}", f"ct(commit,{track}),output:{port}"
        flows += [f"in_port={port},actions=load:{port}->reg5,load:1->reg6,resubmit(,1)",
                  f"table=1,priority=9,arp,{own},arp_spa={address},actions=resubmit(,3)",
                  f"table=1,priority=8,udp,{own},nw_src=0.0.0.0,tp_src=68,tp_dst=67,actions=resubmit(,3)",
                  f"table=1,priority=7,ip,{own},nw_src={address},actions=ct(table=2,{track})",
                  f"table=3,priority=9,reg6=1,dl_dst={mac},actions=load:{port}->reg5,resubmit(,4)",
                  f"table=4,priority=9,arp,reg5={port},actions=output:{port}",
                  f"table=4,priority=8,ip,reg5={port},actions=ct(table=5,{track})",
                  f"table=5,priority=9,ct_state=+new,tcp,reg5={port},tp_dst=22,actions={sent}",
                  f"table=5,priority=8,ip,reg6=1,nw_src={address},actions=conjunction(1,1/2)",
                  f"table=5,priority=8,ip,reg5={port},actions=conjunction(1,2/2)",
                  f"table=5,priority=8,conj_id=1,ip,reg5={port},actions={sent}"]
    return flows


def dispatched(count: int) -> list[str]:
    """The port is in the metadata, and a register says where the packet leaves."""
    flows = ["table=3,actions=output:NXM_NX_REG6[0..15]"]
    for port, mac, _ in guests(count):
        flows += [f"in_port={port},actions=load:{port}->OXM_OF_METADATA[40..59],resubmit(,1)",
                  f"table=1,metadata={port << 40:#x}/0xfffff0000000000,dl_src={mac},"
                  "actions=load:5->OXM_OF_METADATA[24..39],resubmit(,2)",
                  f"table=2,metadata=0x5000000/0xffff000000,dl_dst={mac},actions=load:{port}->reg6,resubmit(,3)"]
    return flows


SHAPES: dict[str, Callable[[int], list[str]]] = {
    "flood": lambda count: switched(count, "flood"), "normal": lambda count: switched(count, "NORMAL"),
    "learned": learned, "firewalled": firewalled, "dispatched": dispatched}
