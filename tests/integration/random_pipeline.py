"""Seeded random pipelines over every feature that the model supports, on a header space small enough to walk."""
import itertools
import re
import struct

from rig import wire

PORTS = [1, 2, 3]
TABLES = 4


def random_match(random, table):
    protocol = random.choice(["", "", "ip", "ip", "ip", "tcp", "udp", "udp", "icmp", "ipv6", "udp6", "arp", "mpls"])
    options = [f"in_port={random.choice(PORTS)}", random.choice(["dl_vlan=5", "dl_vlan=6", "vlan_tci=0/0x1000"])]
    if protocol in ("ip", "tcp", "udp", "icmp", "arp"):
        options += [f"nw_dst=10.0.0.{random.choice(['0', '1', '2', '0/31', '2/31', '1/255.255.255.1'])}"] * 2
    if protocol in ("tcp", "udp", "udp6"):
        options.append(f"tp_dst={random.choice([1, 2])}")
    if protocol == "mpls":
        options.append(random.choice(["mpls_label=16", "mpls_bos=1"]))
    if table > 0:
        options += [f"reg0={random.choice(['0', '1', '2/2'])}", f"metadata={random.choice([0, 1])}",
                    random.choice(["ct_state=+trk+new", "ct_state=-trk", "ct_state=+trk+est", "ct_mark=1", "tun_id=7",
                                   "actset_output=2", "xreg0=0x100000000/0x100000000"])]
    chosen = {option.split("=")[0]: option for option in random.sample(options, random.choice([0, 1, 1, 2]))}
    return protocol, ",".join(filter(None, [protocol, *chosen.values()]))


def rewrite(random, protocol):
    options = ["mod_dl_dst:02:00:00:00:00:09", "move:eth_src->eth_dst", "push_vlan:0x8100,set_field:0x1005->vlan_vid",
               "mod_vlan_vid:6", "pop_vlan", "push_vlan:0x88a8"]
    if protocol in ("ip", "tcp", "udp", "icmp"):
        options += [f"set_field:10.0.0.{random.randrange(4)}->nw_dst", "load:1->nw_dst[0]", "move:nw_src->nw_dst",
                    "push_mpls:0x8847,set_field:16->mpls_label", "push:nw_src,push:nw_dst,pop:nw_src,pop:nw_dst"]
    if protocol not in ("", "arp", "mpls"):
        options += ["dec_ttl", "dec_ttl", "mod_nw_tos:32", "mod_nw_ttl:1", "set_field:1->nw_ecn"]
    if protocol in ("tcp", "udp", "udp6"):
        options += ["mod_tp_dst:2", "mod_tp_src:7"]
    if protocol in ("ipv6", "udp6"):
        options.append("set_field:2001:db8::9->ipv6_dst")
    if protocol == "arp":
        options += ["set_field:2->arp_op", "move:arp_spa->arp_tpa"]
    if protocol == "mpls":
        options += ["pop_mpls:0x0800", "pop_mpls:0x0800", "dec_mpls_ttl", "push_mpls:0x8847", "set_mpls_ttl:9"]
    return random.choice(options)


def output(random):
    return random.choice([f"output:{random.choice(PORTS)}"] * 6 + [
        "in_port", "flood", "all", "controller", "output:reg0[0..15]", f"group:{random.randint(1, 4)}",
        f"group:{random.randint(1, 4)}"])


def random_action(random, protocol, table, nested=False):
    later = random.randint(table + 1, TABLES)
    options = [output(random)] * 4 + [rewrite(random, protocol)] * 3 + [f"resubmit(,{later})"] * 2 + [
        f"load:{random.randint(0, 3)}->reg0[]", "move:in_port->reg0[0..15]",
        f"resubmit({random.choice(PORTS)},{later})",
        random.choice(["set_tunnel:7", "move:tun_id[0..1]->reg0[0..1]", "push:reg0", "pop:reg0[0..1]", "exit",
                       "load:0->in_port[]", "set_queue:1", "note:00", "ct_clear",
                       "learn(table=9,eth_dst=eth_src,output:in_port)"])]
    if not nested:
        options.append(f"clone({','.join(random_action(random, protocol, table, True) for _ in range(2))})")
    if protocol in ("ip", "tcp", "udp", "icmp"):
        options.append(random.choice([f"ct(table={later})", f"ct(commit,table={later},exec(set_field:1->ct_mark))",
                                      f"ct(commit,table={later},zone=3,nat(dst=10.0.0.2))", "ct(commit,zone=4)"]))
    return random.choice(options)


def random_actions(random, protocol, table):
    steps = ["meter:1"] if random.random() < 0.04 else []
    steps += [random_action(random, protocol, table) for _ in range(random.choice([0, 1, 1, 2, 2, 3]))]
    if random.random() < 0.05:
        steps.append("clear_actions")
    if random.random() < 0.15:
        written = random.choice(["output:1", "output:2", "group:1", "mod_dl_src:02:00:00:00:00:07"])
        steps.append(f"write_actions({written})")
    if random.random() < 0.1:
        steps.append("write_metadata:1/1")
    if table + 1 < TABLES and random.random() < 0.4:
        steps.append(f"goto_table:{random.randint(table + 1, TABLES - 1)}")
    return ",".join(steps) or "drop"


def random_pipeline(random):
    """Groups and flows. Open vSwitch refuses a few of the flows, whose actions do not suit their match."""
    def bucket(extra=""):
        change = random.choice(["", "", "mod_dl_src:02:00:00:00:00:08,", "push_vlan:0x8100,"])
        return f"bucket={extra}actions={change}output:{random.choice(PORTS)}"
    groups = [f"group_id=1,type=all,{bucket()},{bucket()}", f"group_id=2,type=indirect,{bucket()}",
              f"group_id=3,type=ff,{bucket('watch_port:9,')},{bucket('watch_port:1,')},{bucket('watch_port:2,')}",
              f"group_id=4,type=select,selection_method=hash,fields=eth_src,{bucket()},{bucket()}"]
    # Open vSwitch 3.1 aborts on a packet that recirculates while it has an action set.
    left_out = random.choice(["write_actions", r"ct\(.*table|pop_mpls"])

    def actions(protocol, table):
        while re.search(left_out, text := random_actions(random, protocol, table)):
            pass
        return text
    flows = []
    for table in range(TABLES):
        for priority in random.sample(range(0, 100, 2), random.randint(2, 5)):
            protocol, match = random_match(random, table)
            flows.append(f"table={table},priority={priority},{match},actions={actions(protocol, table)}")
        if random.random() < 0.25:
            head = f"table={table},priority={random.randrange(1, 100, 2)},udp"
            flows += [f"{head},tp_src=4000,tp_dst=1,actions=conjunction(7,1/2)",
                      f"{head},nw_src=10.9.9.9,nw_dst=10.0.0.1,actions=conjunction(7,2/2)",
                      f"{head},nw_src=10.9.9.9,nw_dst=10.0.0.2,actions=conjunction(7,2/2)",
                      f"{head},conj_id=7,actions={actions('udp', table)}"]
    return groups, flows


def checksum(data):
    total = sum(struct.unpack(f"!{len(data) // 2}H", data))
    while total >> 16:
        total = (total & 0xffff) + (total >> 16)
    return struct.pack("!H", ~total & 0xffff)


def ipv4(protocol, destination, port, mark):
    header = wire.udp_frame(destination)[14:34]
    addresses = header[12:]
    if protocol == 1:
        body = bytes([8, 0]) + checksum(bytes([8, 0]) + mark) + bytes(4) + mark
    elif protocol == 17:
        body = struct.pack("!HHHH", 4000, port, 8 + len(mark), 0) + mark
    else:
        body = struct.pack("!HH8xHHHH", 4000, port, 0x5002, 1024, 0, 0) + mark
        body = body[:16] + checksum(addresses + struct.pack("!HH", 6, len(body)) + body) + body[18:]
    header = struct.pack("!BBHIBB", 0x45, 0, 20 + len(body), 0, 64, protocol)
    return header + checksum(header + addresses) + addresses + body


def small_header_space():
    """(input port, frame) for each way that the matches above can tell packets apart. Each frame ends in a mark."""
    marks = (struct.pack("!28sI", b"mark", number) for number in itertools.count())
    for in_port, tag, host in itertools.product(PORTS, [b"", b"\x81\x00\x00\x05", b"\x81\x00\x00\x06"], range(4)):
        address = f"10.0.0.{host}"
        udp6 = struct.pack("!IHBB16s16sHHHH", 6 << 28, 40, 17, 64, b"\x20\x01", b"\x20\x02", 4000, 1 + host, 40, 0x1234)
        packets = [b"\x08\x00" + ipv4(protocol, address, port, next(marks))
                   for protocol, port in [(6, 1), (6, 2), (17, 1), (17, 2), (17, 3), (1, 0)]]
        packets += [b"\x88\x47" + struct.pack("!I", (16 + host % 2) << 12 | 0x140) + ipv4(17, address, 1, next(marks)),
                    b"\x08\x06" + bytes.fromhex("0001080006040001") + bytes(16) + bytes([10, 0, 0, host]) + next(marks),
                    b"\x86\xdd" + udp6 + next(marks), b"\x88\xb5" + bytes(16) + next(marks)]
        for packet in packets:
            yield in_port, bytes.fromhex("020000000002" "020000000001") + tag + packet
