"""Real traffic against the model: by tags on namespace hosts, by sFlow, and in the datapath's cache."""
import json
import re
import socket
import struct
import subprocess
import sys
import time

import pytest

from rig import wire
from rig.base import FLOWPROOF, Process, flowproof, free_port, run, wait_for
from rig.lab import Lab, write_network
from rig.namespace import Namespace

# In the lab's triangle, s1 has s2 at port 1, s2 has s3 at port 2, s3 has s1 at port 2, and hosts are at port 3.
ROUTE = "priority=100,ip,nw_dst=10.0.0.3"
DENY = "priority=200,ip,nw_src=10.0.0.2,nw_dst=10.0.0.1"


def udp_endpoint():
    return f"127.0.0.1:{free_port(socket.SOCK_DGRAM)}"


def keep_sending(send, condition, what):
    def sent_and_seen():
        send()
        return condition()
    return wait_for(sent_and_seen, what, interval=0.03)


def counts(bed, source):
    return [{}, *bed.monitor.events("status")][-1].get(source, {"right": 0, "malformed": 0})


def in_host(bed, number, *command):
    return ["ip", "netns", "exec", bed.lab.info["hosts"][number - 1]["namespace"], *command]


def pinging(bed, source, destination):
    return Process(in_host(bed, source, "ping", "-i0.05", "-w60", f"10.0.0.{destination}"), bed.work / "ping")


@pytest.fixture
def tagged(root, testbed):
    endpoint = udp_endpoint()
    return testbed("triangle", monitor=["--reports", endpoint, "--rate", 0], lab=["--hosts", "--tags", endpoint])


def test_tags_pin_each_kind_of_stray_on_its_switch(tagged):
    bed = tagged
    bed.session("s1").install(f"{DENY},actions=drop")
    # From host 1 to host 3 the long way round, and with a rewrite, which later switches match on.
    bed.session("s1").install(f"{ROUTE},actions=push_vlan:0x8100,mod_vlan_vid:7,output:1",
                              "priority=300,dl_vlan=7,actions=output:1")
    bed.session("s3").install("priority=300,dl_vlan=7,actions=pop_vlan,output:3")
    with pinging(bed, 1, 3):
        wait_for(lambda: counts(bed, "tags")["right"] > 20, "reports")
    assert not bed.monitor.events("fault")

    tag_rule = "priority=300,dl_vlan=7"
    for how, ping, damage, path in [
            ("black_hole", (1, 3), ["lose", "s2", ROUTE], ["s1", "s2"]),
            ("detour", (3, 2), ["misdirect", "s3", "priority=100,ip,nw_dst=10.0.0.2", "output:2"], ["s3", "s1", "s2"]),
            ("bypass", (2, 1), ["lose", "s1", DENY], ["s2", "s1"]),
            ("loop", (1, 3), ["misdirect", "s3", tag_rule, "output:2"], (["s1", "s2", "s3"] * 6)[:16])]:
        began = time.time()
        bed.lab.do(*damage)
        with pinging(bed, *ping):
            fault = bed.monitor.expect("fault", began)
            assert (fault["kind"], fault["how"], fault["switch"]) == ("path", how, damage[1])
            assert f"priority={fault['priority']},{fault['match']}" == damage[2]
            assert [hop["switch"] for hop in fault["path"]] == path
            bed.lab.do("mend", damage[1])
            assert bed.monitor.expect("recovered", began)["match"] == fault["match"]
    assert len(bed.monitor.events("fault")) == 4


LISTENER = """
import socket
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x800))
print("listening", flush=True)
while True:
    frame = wire.recv(4000)
    print(len(frame) - 14 - int.from_bytes(frame[16:18], "big"), flush=True)
"""


def test_tags_never_reach_a_host_and_bear_rerouting(tagged):
    bed = tagged
    with Process(in_host(bed, 3, sys.executable, "-c", LISTENER), bed.work / "host") as host, pinging(bed, 1, 3):
        host.wait_for_text(host.output, "listening")
        for size in (0, 1300, 1472):
            assert " 0% packet loss" in run(*in_host(bed, 1, "ping", "-c3", "-i0.11", f"-s{size}", "10.0.0.3"))
        for turn in range(30):
            bed.session("s1").install(f"{ROUTE},actions=output:{1 + turn % 2}")
            seen = host.output.stat().st_size
            wait_for(lambda: host.output.stat().st_size > seen, "a ping by the new route")
        wait_for(lambda: counts(bed, "tags")["right"] > 60, "reports")
    assert set(host.output.read_text().split()) == {"listening", "0"}
    assert counts(bed, "tags")["strayed"] == 0 and not bed.monitor.events("fault")


def test_a_loop_in_the_rules_themselves_is_reported(tagged):
    for name, port in ("s1", 1), ("s2", 2), ("s3", 2):
        tagged.session(name).install(f"priority=200,ip,nw_dst=10.0.0.3,actions=dec_ttl,output:{port}")
    with pinging(tagged, 1, 3):
        assert tagged.monitor.expect("fault")["how"] == "loop_in_rules"


def test_the_tag_command_takes_its_programs_off_again(root, stack, tmp_path_factory):
    work = tmp_path_factory.mktemp("t")
    lab = stack.enter_context(Lab(work, "linear,1", "--hosts"))
    host = lab.info["hosts"][0]["namespace"]
    collector = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    collector.bind(("127.0.0.1", 0))
    collector.settimeout(20)
    (work / "ports").write_text(f"0x1:1 edge {host.replace('-h1', '-ovs')}/host1 {host}/eth0\n")

    def programs():
        return [line for line in Namespace(host).attachments("eth0") if not line.startswith("qdisc")]
    with Process([FLOWPROOF, "tag", work / "ports", "--reports", collector.getsockname()[1]], work / "tag") as tagger:
        tagger.wait_for_text(tagger.log, "tagging")
        run("ip", "netns", "exec", host, "ping", "-c1", "-W0.1", "10.0.0.9", ok=(1,))
        assert collector.recv(2000)[:7] == b"FPT\x01\x02\x20\x01"  # dropped at the first hop
        assert programs()
    assert programs() == []


def test_sflow_without_probes_shows_all_that_one_hop_can(testbed):
    endpoint = udp_endpoint()
    bed = testbed("triangle", monitor=["--sflow", endpoint, "--rate", 0], lab=["--sflow", endpoint])
    bed.session("s1").install(f"{DENY},actions=drop")
    bed.session("s2").barrier(wire.encode(["group_id=1,type=select,bucket=output:1,bucket=output:2",
                                           "group_id=2,type=select,bucket=output:1"], verb="add-groups"))
    bed.session("s2").install("ip,nw_dst=10.0.0.8,actions=group:1", "ip,nw_dst=10.0.0.9,actions=flood",
                              "ip,nw_dst=10.0.0.7,actions=group:2,output:2",
                              "ip,nw_dst=10.0.0.6,actions=push_mpls:0x8847,pop_mpls:0x0800,goto_table:1",
                              "table=1,ip,actions=output:1")

    def send():
        for source in (1, 2, 3):
            bed.lab.inject(f"s{source}", 3, *(wire.udp_frame(f"10.0.0.{to}", source=f"10.0.0.{source}")
                                              for to in (1, 2, 3, 6, 7, 8, 9) if to != source))
    keep_sending(send, lambda: counts(bed, "sflow")["right"] > 200, "samples")
    assert not bed.monitor.events("fault")

    damages = {"black_hole": ["lose", "s2", ROUTE], "bypass": ["lose", "s1", DENY],
               "detour": ["misdirect", "s3", "priority=100,ip,nw_dst=10.0.0.1", "output:1"],
               "copies": ["misdirect", "s1", "priority=100,ip,nw_dst=10.0.0.2", "output:1,output:2"]}
    for damage in damages.values():
        bed.lab.do(*damage)
    faults = keep_sending(send, lambda: len(found := bed.monitor.events("fault")) >= 4 and found, "faults")
    assert {one["how"]: [one["switch"], f"priority={one['priority']},{one['match']}"] for one in faults} == {
        how: damage[1:3] for how, damage in damages.items()}
    assert {(one["kind"], one["source"]) for one in faults} == {("path", "sflow")}
    for name in bed.lab.dp_ids:
        bed.lab.do("mend", name)
    keep_sending(send, lambda: len(bed.monitor.events("recovered")) == 4, "recovery")
    assert len(bed.monitor.events("fault")) == 4


def test_sflow_leaves_odd_packets_unjudged(testbed):
    endpoint = udp_endpoint()
    bed = testbed("triangle", monitor=["--sflow", endpoint, "--rate", 0], lab=["--sflow", endpoint])
    bed.session("s1").install("priority=200,udp,tp_dst=4000,actions=output:1")
    plain = wire.udp_frame("10.0.0.3")
    fragment, overlong, short = (plain[:at] + value + plain[at + 2:]
                                 for at, value in [(20, b"\x20\0"), (16, b"\4\0"), (16, b"\0\x18")])
    keep_sending(lambda: bed.lab.inject("s1", 3, plain, fragment, overlong, short),
                 lambda: counts(bed, "sflow")["right"] > 30, "samples")
    assert counts(bed, "sflow")["strayed"] == 0
    bed.lab.ofctl("mod-port", "s1", 3, "no-receive")
    keep_sending(lambda: bed.lab.inject("s1", 3, plain),
                 lambda: "set to ignore" in str(counts(bed, "sflow")["reasons"]), "samples of the deaf port")
    assert all(word in str(counts(bed, "sflow")["reasons"]) for word in ("fragment", "malformed"))


def test_a_stray_in_a_pipeline_lists_the_earlier_rule_and_outlasts_other_ports_traffic(testbed):
    endpoint, gate = udp_endpoint(), "priority=300,in_port=1"
    bed = testbed("linear,2", monitor=["--sflow", endpoint, "--rate", 0], lab=["--sflow", endpoint])
    bed.session("s1").install(f"{gate},actions=goto_table:1", "priority=300,in_port=2,actions=goto_table:1",
                              "priority=299,actions=drop", "table=1,ip,actions=in_port")
    bed.lab.do("lose", "s1", gate)
    frame = wire.udp_frame("10.0.0.3")
    [fault] = keep_sending(lambda: bed.lab.inject("s1", 1, frame), lambda: bed.monitor.events("fault"), "the fault")
    assert fault["table"] == 1 and [one["match"] for one in fault["or_else"]] == ["in_port=1"]
    keep_sending(lambda: bed.lab.inject("s1", 2, frame), lambda: counts(bed, "sflow")["right"] > 60, "samples")
    assert not bed.monitor.events("recovered")


def test_sflow_says_when_it_cannot_tell_the_ports(testbed):
    endpoint = udp_endpoint()
    bed = testbed("triangle", monitor=["--sflow", endpoint, "--rate", 0])
    bed.lab.vsctl("--", "--id=@s", "create", "sflow", "agent=127.0.0.1", f'target="{endpoint}"', "sampling=1",
                  "polling=0", "--", "set", "bridge", "s1", "sflow=@s", "--", "set", "interface", "s1-3",
                  "options:ifindex=7")
    [event] = keep_sending(lambda: bed.lab.inject("s1", 3, wire.udp_frame("10.0.0.3")),
                           lambda: bed.monitor.events("degraded", cause="sflow"), "a complaint")
    assert "--sflow-port" in event["detail"] and not bed.monitor.events("fault")


def test_a_stray_has_its_rule_probed_long_before_its_turn(testbed):
    endpoint, last = udp_endpoint(), "priority=1,ip,nw_dst=10.0.0.1"
    others = [f"priority=9,ip,nw_dst=10.1.{n // 250}.{n % 250},actions=output:2" for n in range(5000)]
    bed = testbed(flows={"hub": [*others, f"{last},actions=output:1"]}, monitor=["--sflow", endpoint, "--rate", 30],
                  lab=["--sflow", endpoint])
    bed.monitor.status()
    bed.lab.do("lose", "hub", last)
    keep_sending(lambda: bed.lab.inject("hub", 5, wire.udp_frame("10.0.0.1")),
                 lambda: len(bed.monitor.events("fault", match="ip,nw_dst=10.0.0.1")) == 2, "both faults")
    assert {one["kind"] for one in bed.monitor.events("fault")} == {"path", "missing"}


def test_malformed_datagrams_are_counted_and_churn_raises_no_alarm(testbed):
    samples, reports = udp_endpoint(), udp_endpoint()
    bed = testbed("triangle", monitor=["--sflow", samples, "--reports", reports], lab=["--sflow", samples])
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for endpoint in samples, reports:
            for junk in b"", b"\0\0\0\5\0\0\0\1", bytes(128), b"\0\0\0\5" + b"\xff" * 60:
                sender.sendto(junk, ("127.0.0.1", int(endpoint.split(":")[1])))
    commands = wire.encode([f"{ROUTE},actions=output:1", f"{ROUTE},actions=drop", f"{ROUTE},actions=output:2"])
    # A packet-out is sampled too, as if it had come in at the port that it names.
    to_host = struct.pack("!IIH6xHHIH6x", 0xffffffff, 2, 16, 0, 16, 3, 0)

    def change_and_send():
        for command in commands:
            bed.session("s1").send([command])
            bed.lab.inject("s1", 3, wire.udp_frame("10.0.0.3"))
        bed.session("s2").send([wire.Message(4, wire.PACKET_OUT, 1, to_host + wire.udp_frame("10.0.0.1"))])
    keep_sending(change_and_send, lambda: counts(bed, "sflow")["right"] > 150, "samples")
    assert counts(bed, "sflow")["malformed"] == counts(bed, "tags")["malformed"] == 4
    assert counts(bed, "sflow")["reasons"]["a packet that the controller has sent"] > 0
    assert counts(bed, "sflow")["strayed"] == 0 and not bed.monitor.events("fault")


def entry_for(lab, destination):
    """The key of a datapath flow, as dpctl/mod-flow takes it."""
    lines = lab.appctl("dpctl/dump-flows", "-m", "--no-names").splitlines()
    return next(line for line in lines if f"dst={destination}," in line).split(", packets:")[0]


BUSY = ["priority=9,udp,nw_dst=10.0.0.1,tp_dst=4000,actions=output:2",
        "priority=8,ip,nw_dst=10.0.1.0/24,actions=dec_ttl,mod_dl_src:02:00:00:00:00:09,goto_table:1",
        "table=1,ip,nw_src=10.9.0.0/16,actions=output:3,push_vlan:0x8100,mod_vlan_vid:9,output:2",
        "priority=7,ip,nw_dst=10.0.2.0/24,actions=move:eth_src->eth_dst,mod_nw_tos:8,in_port",
        "priority=6,ip,nw_dst=10.0.3.0/24,actions=flood", "priority=5,ip,nw_dst=10.0.4.0/24,actions=controller",
        "priority=4,ip,nw_dst=10.0.5.0/24,actions=ct(table=1)", "priority=3,ip,nw_dst=10.0.6.0/24,actions=NORMAL",
        "priority=2,dl_vlan=5,actions=pop_vlan,output:3", "priority=1,arp,actions=output:2",
        *(f"priority=20,ip,nw_dst=10.1.{n}.0/24,actions=output:{2 + n % 2}" for n in range(100))]


@pytest.fixture
def busy(stack, tmp_path_factory):
    work = tmp_path_factory.mktemp("c")
    lab = stack.enter_context(Lab(work, write_network(work / "n", "s\n", {"s": BUSY}, "s:1 s:2 s:3"), "--direct"))
    lab.vsctl("set", "open_vswitch", ".", "other_config:max-idle=300000")
    plain = wire.udp_frame("10.0.0.1")
    lab.inject("s", 1, plain, plain[:12] + b"\x81\0\0\5" + wire.udp_frame("8.8.8.8")[12:], plain[:12] + b"\x88\xb6"
               + plain,
               plain[:12] + bytes.fromhex("0806 0001 0800 0604 0001") + bytes(40),
               *(wire.udp_frame(f"10.0.{n}.1") for n in range(1, 8)))
    for n in range(100):
        lab.inject("s", 1, wire.udp_frame(f"10.1.{n}.1"))
    return lab


def check_cache(lab):
    return flowproof("cache", "--control", lab.dir / "ovs-vswitchd.ctl", *lab.targets)


def test_a_healthy_busy_cache_gives_no_finding(busy, stack):
    churn = "for n in $(seq 400); do ovs-ofctl mod-flows $0 ip,nw_dst=10.1.7.0/24,actions=output:$((2+n%2)); done"
    stack.enter_context(Process(["sh", "-c", churn, f"unix:{busy.dir}/s.mgmt"], busy.dir.parent / "churn"))
    report = check_cache(busy)
    assert report["faults"] == [] and report["summary"]["right"] >= 107
    assert {one["reason"] for one in report["unjudged"]} - {"rules that are changing"} == {
        "the action ct", "the second part of a recirculation", "what the switch has learned"}


def test_corrupted_entries_are_named_with_their_rules(busy):
    busy.appctl("dpctl/mod-flow", entry_for(busy, "10.0.0.1"), "drop")
    narrow = entry_for(busy, "10.1.2.1/255.255.255.0")
    actions = re.search(r"dst=10\.1\.2\.1/.*actions:(\d+)", busy.appctl("dpctl/dump-flows", "--no-names", "-m"))[1]
    wide = narrow.split(" ", 1)[1].replace("10.1.2.1/255.255.255.0", "10.1.98.1/255.255.254.0")
    busy.appctl("dpctl/del-flow", entry_for(busy, "10.1.98.1/255.255.255.0"))
    busy.appctl("dpctl/del-flow", entry_for(busy, "10.1.99.1/255.255.255.0"))
    busy.appctl("revalidator/pause")
    busy.appctl("dpctl/add-flow", wide, actions)
    faults = {one["how"]: one for one in check_cache(busy)["faults"]}
    assert faults["wrong"].items() >= {"switch": "s", "kind": "cache", "match": "udp,nw_dst=10.0.0.1,tp_dst=4000",
                                       "observed": []}.items()
    assert faults["too_wide"]["match"] == "ip,nw_dst=10.1.99.0/24" and len(faults) == 2


def test_a_mirror_is_no_fault_of_the_cache(busy):
    busy.vsctl("--", "--id=@p", "get", "port", "s-3", "--", "--id=@m", "create", "mirror", "name=m", "select-all=true",
               "output-port=@p", "--", "set", "bridge", "s", "mirrors=@m")
    busy.appctl("revalidator/purge")
    ping6 = bytes.fromhex("020000000002 020000000001 86dd 60000000 0008 3a40") + bytes(31) + b"\1\x80" + bytes(7)
    busy.inject("s", 1, wire.udp_frame("10.0.0.1"), ping6)
    report = check_cache(busy)
    assert report["faults"] == [] and json.dumps(report["unjudged"]).count("besides the cache") == 2


def test_the_wrong_socket_is_trouble(busy):
    done = subprocess.run([FLOWPROOF, "cache", "--control", busy.dir / "s.mgmt", *busy.targets], capture_output=True)
    assert done.returncode == 2 and b"not the control socket" in done.stderr


def test_the_monitor_patrols_the_cache(testbed):
    bed = testbed("triangle")
    bed.monitor.stop()
    bed.options += ["--cache-control", bed.lab.dir / "ovs-vswitchd.ctl", "--cache-interval", 0.2]
    bed.restart_monitor()

    def send():
        bed.lab.inject("s1", 3, wire.udp_frame("10.0.0.3", source="10.0.0.1"))
    keep_sending(send, lambda: counts(bed, "cache")["right"] > 0, "a check")
    assert not bed.monitor.events("fault")
    lines = bed.lab.appctl("dpctl/dump-flows", "-m", "--names").splitlines()
    entry = next(line for line in lines if "in_port(s1-3)" in line and "src=10.0.0.1/" in line)
    bed.lab.appctl("dpctl/mod-flow", entry.split(", packets:")[0], "drop")
    [fault] = keep_sending(send, lambda: bed.monitor.events("fault"), "the fault")
    assert (fault["kind"], fault["switch"], fault["match"]) == ("cache", "s1", "ip,nw_dst=10.0.0.3")
    bed.lab.appctl("revalidator/purge")
    assert bed.monitor.expect("recovered")["entry"] == fault["entry"]
