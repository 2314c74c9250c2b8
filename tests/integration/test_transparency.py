"""Neither the controller nor the switch should be able to tell that flowproof is there."""
import socket
import ssl
import struct
import threading
import time

import pytest

from rig import wire
from rig.base import Process, free_port, run, wait_for
from rig.controller import Controller
from rig.lab import Lab
from rig.monitor import Monitor
from rig.wire import Message
from test_controllers import is_listening

RULE = "priority=9,ip,nw_dst=10.0.0.1"


def every_flow(version):
    """The body of a flow or aggregate statistics request."""
    if version == 1:
        return struct.pack("!I36xBxH", 0x3fffff, 0xff, 0xffff)
    return struct.pack("!B3xII4xQQHH4x", 0xff, 0xffffffff, 0xffffffff, 0, 0, 1, 4)


def printed(messages, tmp_path):
    (tmp_path / "messages").write_bytes(b"".join(message.pack() for message in messages))
    return run("ovs-ofctl", "ofp-parse", tmp_path / "messages")


@pytest.mark.parametrize("version", [1, 3, 4, 5, 6])
def test_our_rules_are_hidden_from_statistics(testbed, tmp_path, version):
    bed = testbed(flows={"hub": [f"ip,nw_dst=10.0.{n // 256}.{n % 256},actions=drop" for n in range(3000)]},
                  version=version, monitor=["--rate", 0])
    session = bed.session()
    parts = session.statistics(1, every_flow(version))
    assert len(parts) > 1
    assert printed(parts, tmp_path).count("actions=") == 3000
    totals = printed(session.statistics(2, every_flow(version)), tmp_path)
    assert any("n_packets=0" not in line
               for line in bed.lab.ofctl("dump-flows", "hub").splitlines() if "0x666c" in line)
    assert "packet_count=0 byte_count=0 flow_count=3000" in totals
    assert "active=3000," in printed(session.statistics(3), tmp_path)


@pytest.mark.parametrize("version, bundle", [(1, False), (4, False), (6, True)])
def test_our_rules_survive_a_wipe(testbed, version, bundle):
    bed = testbed(flows={"hub": ["priority=1,ip,actions=output:2"]}, version=version)
    own = bed.lab.own_flows("hub")
    for name in bed.lab.dp_ids:
        bed.session(name).barrier(wire.encode(["delete", f"add {RULE},actions=output:1"], version, bundle=bundle))
    wait_for(lambda: bed.lab.own_flows("hub") == own, "our rules")
    assert wait_for(lambda: bed.monitor.switch_status("hub")["watched"], "probing") == 1
    bed.lab.do("lose", "hub", RULE)
    assert bed.monitor.expect("fault")["match"] == "ip,nw_dst=10.0.0.1"
    assert not bed.session().of_type(wire.FLOW_REMOVED) and not bed.session().of_type(wire.PACKET_IN)


def test_every_xid_comes_back_as_it_was_sent(testbed):
    session = testbed().session()
    xids = [prefix << 20 | 3 for prefix in range(4096)]
    seen = len(session.received)
    session.send([Message(4, kind, xid) for xid in xids for kind in (7, 99)])
    wait_for(lambda: len(session.received) >= seen + 2 * len(xids), "the replies")
    replies = session.received[seen:]
    assert [(one.type, one.xid) for one in replies] == [(kind, xid) for xid in xids for kind in (8, wire.ERROR)]
    assert all(error.body[8:12] == struct.pack("!I", error.xid) for error in replies[1::2])


def test_the_controllers_own_lldp_passes(testbed):
    bed = testbed(flows={"s1": ["dl_type=0x88cc,actions=controller"]}, links=False)
    frame = bytes.fromhex("0180c200000e02000000000188cc") + bytes(46)
    output = struct.pack("!HHIH6x", 0, 16, 1, 0)
    bed.session().send([Message(4, wire.PACKET_OUT, 1, struct.pack("!IIH6x", 0xffffffff, 0xfffffffd, 16) + output
                                + frame)])
    assert [one.body[-60:] for one in wait_for(lambda: bed.session("s1").of_type(wire.PACKET_IN), "LLDP")] == [frame]


def test_rules_of_equal_priority_that_overlap_are_no_fault(testbed):
    bed = testbed(flows={"hub": ["priority=5,tcp,actions=output:1", "priority=5,ip,nw_dst=0.0.0.0/1,actions=output:2"]})
    assert bed.monitor.switch_status("hub")["watched"] == 2
    bed.monitor.await_rounds("hub", 20)
    assert not bed.monitor.events("fault")


def test_two_controllers_with_roles(stack, tmp_path_factory):
    work = tmp_path_factory.mktemp("r")
    first, second = (stack.enter_context(Controller(work / name)) for name in "ab")
    ports = free_port(), free_port()
    monitor = stack.enter_context(Monitor(work, first.target, "--listen", f"ptcp:{ports[1]}", "--controller",
                                          second.target, listen=f"ptcp:{ports[0]}"))
    lab = stack.enter_context(Lab(work, "linear,2", "--empty", "--direct"))
    for name in lab.dp_ids:
        lab.vsctl("set-controller", name, *(f"tcp:127.0.0.1:{port}" for port in ports))
    monitor.expect("ready", switches=2, links=1)
    for generation, master in enumerate((first, second, first)):
        other = second if master is first else first
        for dp_id in (1, 2):
            for controller, role in ((other, 3), (master, 2)):
                replies = controller.session(dp_id).ask(24, struct.pack("!I4xQ", role, generation))
                assert replies.get(timeout=9)[0].type == 25
        rule = f"priority=9,ip,nw_dst=10.0.0.{generation}"
        other.session(1).install("priority=3,ip,actions=output:1")
        master.session(1).install(f"{rule},actions=output:1")
        assert monitor.switch_status("s1")["rules"] == generation + 1
        lab.ofctl("del-flows", "s1", "--strict", rule)
        monitor.expect("fault", match=f"ip,nw_dst=10.0.0.{generation}")
    assert len(monitor.events("fault")) == 3
    assert not any(session.of_type(wire.PACKET_IN) for session in first.sessions + second.sessions)


def test_either_side_may_reconnect(testbed):
    bed = testbed(flows={"hub": [f"{RULE},actions=output:1"]})
    for drop in (lambda: bed.session().close(), lambda: bed.lab.appctl("bridge/reconnect", "hub")):
        began = time.time()
        drop()
        bed.monitor.expect("connected", began, switch="hub", rules=1)
        bed.await_ready(began)
    assert not bed.monitor.events("fault")
    bed.lab.do("lose", "hub", RULE)
    bed.monitor.expect("fault", kind="missing")


@pytest.fixture
def bare(stack, tmp_path_factory):
    """A monitor between two plain sockets: connect(version) gives the switch's end and the controller's."""
    work = tmp_path_factory.mktemp("b")
    listener = stack.enter_context(socket.socket(socket.AF_UNIX))
    listener.bind(f"{work}/c")
    listener.listen()
    monitor = stack.enter_context(Monitor(work, f"unix:{work}/c", "--max-hold", "0.05"))

    def connect(version):
        switch = stack.enter_context(socket.socket(socket.AF_UNIX))
        switch.connect(monitor.target[5:])
        controller = stack.enter_context(listener.accept()[0])
        for end in (switch, controller):
            end.settimeout(20)
            end.sendall(Message(version, wire.HELLO, 0).pack())
        for end in (switch, controller):
            assert end.recv(8)[1] == wire.HELLO
        return switch, controller
    connect.monitor = monitor
    return connect


def test_every_sample_message_passes_both_ways_unchanged(bare, data):
    passed = 0
    for folder in sorted((data / "wire").iterdir()):
        samples = [path.read_bytes() for path in sorted(folder.iterdir())]
        samples = [one for one in samples if struct.unpack_from("!H", one, 2)[0] == len(one)]
        end = Message(samples[0][0], 99, 0x1234, b"the end")
        for direction in (1, -1):
            source, sink = bare(end.version)[::direction]
            threading.Thread(target=source.sendall, args=(b"".join(samples) + end.pack(),)).start()
            received = []
            for message in wire.read_messages(sink):
                if message == end:
                    break
                received.append(message.pack())
            # On the way to the switch, the proxy's own questions are mixed in.
            assert [one for one in received if one in samples] == samples
            assert direction == -1 or len(received) == len(samples)
        passed += len(samples)
    assert passed > 300
    bare.monitor.check_running()


def test_a_stalled_peer_holds_back_the_other_and_loses_nothing(bare):
    switch, controller = bare(4)
    chunk = Message(4, wire.VENDOR, 1, bytes(65000)).pack()
    switch.settimeout(1)
    sent = 0
    with pytest.raises(TimeoutError):
        while sent < 200 << 20:
            sent += switch.send(chunk[sent % len(chunk):])
    assert sent < 16 << 20
    other_switch, other_controller = bare(4)
    other_switch.sendall(chunk)
    assert next(wire.read_messages(other_controller)).pack() == chunk
    messages = wire.read_messages(controller)
    assert all(next(messages).pack() == chunk for _ in range(sent // len(chunk)))


def test_bytes_that_are_not_openflow_end_only_their_connection(bare):
    switch, controller = bare(4)
    switch.sendall(bytes(64))
    assert list(wire.read_messages(controller)) == []
    switch, controller = bare(4)
    switch.sendall(Message(4, wire.ECHO_REQUEST, 5).pack())
    assert next(wire.read_messages(controller)).xid == 5


def certify(work, name, authority):
    signing = ["-CA", work / f"{authority}.pem", "-CAkey", work / f"{authority}.key"] if authority else []
    run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-days", "2",
        "-subj", f"/CN={name}", "-keyout", work / f"{name}.key", "-out", work / f"{name}.pem", *signing)
    return ["--private-key", work / f"{name}.key", "--certificate", work / f"{name}.pem", "--ca-cert", work / "ca.pem"]


@pytest.mark.parametrize("stranger", [None, "switch", "controller"])
def test_tls_checks_certificates_on_both_sides(stack, tmp_path_factory, stranger):
    work, port, own_port = tmp_path_factory.mktemp("t"), free_port(), free_port()
    for authority in ("ca", "other"):
        certify(work, authority, None)
    files = {name: certify(work, name, "other" if name == stranger else "ca")
             for name in ("switch", "proxy", "controller")}
    stack.enter_context(Process(["ovs-testcontroller", *files["controller"], f"--unixctl={work}/ctl",
                                 f"pssl:{port}:127.0.0.1"], work / "controller", {"OVS_RUNDIR": str(work)}))
    wait_for(lambda: is_listening(port), "the controller")
    monitor = stack.enter_context(Monitor(work, f"ssl:127.0.0.1:{port}", *files["proxy"], listen=f"pssl:{own_port}"))
    lab = stack.enter_context(Lab(work, "linear,2", "--direct"))
    lab.vsctl("set-ssl", *files["switch"][1::2])
    for name in lab.dp_ids:
        lab.vsctl("set-controller", name, f"ssl:127.0.0.1:{own_port}")
    if stranger:
        monitor.wait_for_text(monitor.log, "certificate verify failed")
        assert not monitor.events("connected")
        return
    monitor.expect("ready", switches=2, links=1)
    context = ssl.create_default_context(cafile=work / "ca.pem")
    context.check_hostname = False
    with pytest.raises(OSError), context.wrap_socket(socket.create_connection(("127.0.0.1", own_port), 9)) as anonymous:
        anonymous.recv(8)
