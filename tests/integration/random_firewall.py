"""Random pipelines whose rules depend on connections, learned rules and NORMAL."""
PORTS = (1, 2, 3)
STATES = ["+trk+new", "+trk+est-rpl", "+trk+est+rpl", "+trk+rel", "+trk+rel+rpl", "+trk-new-est-rel", "+trk-new",
          "+trk+dnat", "+trk+snat", "+trk+est"]
ADDRESSES = {"ip": ("10.0.0.1", "10.0.0.2"), "ipv6": ("[2001:db8::1]", "[2001:db8::2]")}
LEARN = ["learn(table=8,priority=9,eth_dst=eth_src,output:in_port)",
         "learn(table=8,priority=8,eth_src,load:in_port->eth_src[8..23],load:1->eth_src[24],output:reg2[0..15])"]


def commit(random, family, table):
    address = random.choice(ADDRESSES[family])
    options = ["commit", f"zone={random.choice([1, 1, 1, 2])}", f"table={table}"]
    options += random.choice([[], [], ["force"], ["nat(src)"], ["nat"], [f"nat(src={address})"],
                              [f"nat(dst={address})"], [f"nat(dst={address}:8080)"], [f"nat(src={address}:999)"]])
    options += random.choice([[], [f"exec(set_field:{random.randrange(4)}/3->ct_mark)"],
                              ["exec(move:in_port->ct_label[60..75])"]])
    return f"ct({','.join(options)})"


def onward(random, family, table):
    later = random.randrange(table + 1, 6)
    return random.choice([
        f"resubmit(,{later})", f"resubmit(,{later})", commit(random, family, later), commit(random, family, later),
        f"ct(table={later},zone={random.choice([1, 2])}{random.choice(['', ',nat'])})", f"ct_clear,resubmit(,{later})",
        f"ct(commit,zone=1,exec(set_field:{random.randrange(4)}->ct_mark)),resubmit(,{later})",
        f"ct(commit,zone=1,nat(src)),resubmit(,{later})", f"clone(resubmit(,{later})),resubmit(,5)",
        random.choice(["drop", "group:1" if family == "ip" else "drop", f"{random.choice(LEARN)},resubmit(,{later})"])])


def random_firewall(random):
    """Groups and flows. Table 5 writes what the tracker said into the packet, so that any mistake in it shows."""
    groups = ["group_id=1,type=select," + ",".join(f"bucket=actions=ct(commit,zone=1,table=5,nat(dst={address}))"
                                                   for address in ADDRESSES["ip"])]
    flows = [f"table=0,{family},actions=ct(table=1,zone=1{random.choice(['', ',nat', ',nat'])})"
             for family in ADDRESSES]
    # Whatever else is drawn, one service has connections.
    flows += ["table=1,priority=9,udp,tp_dst=7,ct_state=+trk+new,actions=ct(commit,zone=1),output:2",
              "table=1,priority=9,udp,tp_src=7,ct_state=+trk+est+rpl,actions=output:1"]
    for table in range(1, 5):
        flows.append(f"table={table},priority=0,actions=resubmit(,{table + 1})")
        for priority in range(1, 7):
            family = random.choice(["ip", "ip", "ipv6"])
            state = "+trk+new" if table == 1 and priority < 3 else random.choice(STATES)
            match = [family, f"ct_state={state}"]
            match += random.choice([[], [], [], [f"in_port={random.choice(PORTS)}"],
                                    [f"ct_mark={random.randrange(4)}"], [f"nw_proto={random.choice([6, 17])}"]])
            actions = commit(random, family, 5) if table == 1 and priority == 1 else onward(random, family, table)
            flows.append(f"table={table},priority={priority},{','.join(match)},actions={actions}")
    reveal = random.choice(["move:ct_state[0..5]->eth_src[0..5],move:ct_mark[0..1]->eth_src[6..7]",
                            "move:ct_state[0..7]->eth_src[0..7],move:ct_label[60..67]->eth_src[8..15]"])
    flows += [f"table=5,actions={reveal},set_field:3->reg2,resubmit(,8),resubmit(,6)",
              "table=6,priority=1,actions=NORMAL"]
    flows += [f"table=6,priority=2,in_port={port},actions=output:{port % len(PORTS) + 1}"
              for port in PORTS if random.random() < 0.5]
    return groups, flows
