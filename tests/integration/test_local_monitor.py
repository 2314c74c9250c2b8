"""`flowproof monitor --local`, on real Open vSwitch with guests in namespaces."""
import signal
import time
from pathlib import Path
from urllib.parse import quote

import pytest

from local_rules import assert_quiet, await_switch, match, ports_of, route, routes
from rig import wire
from rig.base import FLOWPROOF, Process, run, wait_for
from rig.browser import open_browser
from rig.controller import Controller
from rig.machine import PORT_KINDS
from rig.monitor import Monitor


@pytest.mark.parametrize("inside", [True, False], ids=["inside", "outside"])
def test_a_corrupted_cache_entry_stops_pings_and_is_named(machine, inside):
    first, second, third = machine.add_bridge("br0", routes(3), guests=3)
    for guest in first, second:
        guest.speak_ip(first, second)
    before = machine.flows("br0")
    monitor = machine.monitor(inside=inside)
    assert monitor.expect("ready")["switches"] == 1
    await_switch(monitor, "br0", route="local", watched=3, degraded=[])
    assert first.ping(second) == 3 and machine.flows("br0") == before

    for to, kind, observed in (None, "missing", []), (third, "wrong_action", [3]):
        began = time.time()
        machine.corrupt_route(first, second.address, to)
        fault = monitor.expect("fault", began)
        assert fault | {"kind": kind, "switch": "br0", "dp_id": "0000000000000001", "match": match(2)} == fault
        assert (ports_of(fault["expected"]), ports_of(fault["observed"])) == ([2], observed)
        assert first.ping(second, 1, patience=0.1) == 0
        machine.purge_cache()
        monitor.expect("recovered", began, match=match(2))
    assert first.ping(second) == 3
    assert monitor.stop() == 1 and len(monitor.events("fault")) == 2
    assert machine.strays() == [] and machine.flows("br0") == before and machine.namespace.all_attachments() == {}


def test_rules_groups_and_meters_are_followed_without_a_controller(machine):
    first, *_ = machine.add_bridge("br0", routes(4), guests=4)
    monitor = machine.monitor()
    machine.install("br0", "group_id=1,type=all,bucket=output:2,bucket=output:3", route(5, "group:1"))
    for turn in range(8):
        port = 1 + turn % 4
        machine.ofctl("mod-group", "br0", f"group_id=1,type=all,bucket=output:{port}")
        machine.install("br0", route(1, f"output:{port}"), f"delete {match(2)}" if turn % 2 else route(2))
        monitor.await_rounds("br0", 3)
    await_switch(monitor, "br0", rules=4, watched=4)

    machine.install("br0", "meter=1,pktps,band=type=drop,rate=1", route(6, "meter:1,output:2"))
    assert any("meter" in reason for reason in await_switch(monitor, "br0", rules=5, watched=4)["reasons"])
    machine.ofctl("del-meter", "br0", "meter=1")  # each of these takes its rule with it
    await_switch(monitor, "br0", rules=4)
    machine.ofctl("del-groups", "br0")
    machine.install("br0", "hard_timeout=1," + route(7, "output:2"), route(8, "output:3"))
    wait_for(lambda: len(machine.flows("br0")) == 4, "the rule to expire")
    await_switch(monitor, "br0", rules=4, watched=4)
    assert_quiet(machine, monitor)
    machine.corrupt_route(first, "10.0.0.8")
    monitor.expect("fault", match=match(8))


def test_ports_and_bridges_are_followed_as_they_come_and_go(machine):
    machine.add_bridge("br0", [*routes(3), "priority=1,arp,actions=flood"], guests=2)
    monitor = machine.monitor()
    for turn, kind in enumerate(PORT_KINDS):
        await_switch(monitor, "br0", watched=3)
        guest = machine.add_guest("br0", 3, kind)
        await_switch(monitor, "br0", watched=4, route="local")
        monitor.await_rounds("br0", 2)
        machine.remove_guest(guest, device_first=turn == 0)
    guest = machine.add_guest("br0", 3)
    for state, watched in ("down", 3), ("up", 4):
        guest.namespace.ip(f"link set eth0 {state}")
        await_switch(monitor, "br0", watched=watched)
    machine.vsctl("del-port", guest.device)
    wait_for(lambda: not machine.namespace.attachments(guest.device), "the hook to leave a device that is no port")

    began = time.time()
    machine.add_bridge("br1", routes(2), guests=2)
    monitor.expect("ready", began, switches=2)
    await_switch(monitor, "br1", watched=2, route="local")
    began = time.time()
    machine.vsctl("del-br", "br1")
    monitor.expect("ready", began, switches=1)
    assert_quiet(machine, monitor)
    assert monitor.stop() == 0 and machine.namespace.all_attachments() == {}


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_it_outlives_a_restart_of_open_vswitch(machine, how):
    first, *_ = machine.add_bridge("br0", routes(3), guests=2)
    machine.add_guest("br0", 3, "tap")
    monitor = machine.monitor()
    await_switch(monitor, "br0", watched=3)
    began = time.time()
    machine.switch.stop(how)
    machine.database.stop(how)
    monitor.expect("disconnected", began)
    machine.start_database()
    machine.start_switch()
    machine.install("br0", *routes(3))
    monitor.expect("connected", began)
    await_switch(monitor, "br0", watched=3, route="local")
    assert_quiet(machine, monitor)
    machine.corrupt_route(first, "10.0.0.3")
    monitor.expect("fault", match=match(3))


def test_expected_rules_that_change_behind_our_back_are_faults_and_are_repaired(machine):
    machine.add_bridge("br0", routes(4), guests=4)
    before = machine.flows("br0")
    monitor = machine.monitor("--expect", machine.expectation(br0=routes(4)), "--repair")
    machine.install("br0", f"delete {match(2)}", route(3, "output:4"))
    for port, kind in (2, "missing"), (3, "wrong_action"):
        monitor.expect("fault", match=match(port), kind=kind)
        monitor.expect("recovered", match=match(port))
    assert machine.flows("br0") == before and len(monitor.events("fault")) == 2 and machine.received() == []


def test_of_a_lost_table_the_rules_are_blamed_and_not_the_jump(machine):
    flows = ["priority=5,ip,actions=goto_table:1", *(f"table=1,{line}" for line in routes(4))]
    machine.add_bridge("br0", flows, guests=4)
    monitor = machine.monitor("--expect", machine.expectation(br0=flows))
    await_switch(monitor, "br0", watched=5)
    machine.install("br0", "delete table=1")
    await_switch(monitor, "br0", faults=4)
    monitor.await_rounds("br0", 10)
    assert [(fault["kind"], fault["table"]) for fault in monitor.events("fault")] == [("missing", 1)] * 4
    machine.install("br0", *flows[1:])
    await_switch(monitor, "br0", faults=0, watched=5)
    assert len(monitor.events("recovered")) == 4


@pytest.mark.parametrize("gone", ["rule", "port", "bridge"])
def test_a_fault_closes_when_its_subject_goes_away(machine, gone):
    first, second, _ = machine.add_bridge("br0", routes(3), guests=3)
    monitor = machine.monitor(*["--expect", machine.expectation(br0=routes(3))] * (gone != "rule"))
    if gone == "rule":
        machine.corrupt_route(first, second.address)
    else:
        machine.install("br0", f"delete {match(2)}")
    monitor.expect("fault", match=match(2))
    {"rule": lambda: machine.install("br0", f"delete {match(2)}"), "port": lambda: machine.remove_guest(second),
     "bridge": lambda: machine.vsctl("del-br", "br0")}[gone]()
    monitor.expect("recovered", match=match(2), switch="br0")
    assert monitor.status()["open_faults"] == 0 and len(monitor.events("fault")) == 1


def test_a_fault_closes_when_a_relayed_switch_stays_away(testbed):
    bed = testbed(flows={"hub": routes(4)})
    bed.lab.do("lose", "hub", f"priority=100,{match(2)}")
    bed.monitor.expect("fault", match=match(2))
    bed.lab.vsctl("del-br", "hub")
    bed.monitor.expect("recovered", match=match(2), switch="hub")
    assert bed.monitor.status()["open_faults"] == 0


def test_barriers_are_confirmed_over_the_local_route(machine, stack):
    machine.add_bridge("br0", guests=3)
    controller = stack.enter_context(Controller(machine.work / "controller.sock"))
    monitor = machine.monitor(controller=controller.target, ready=False)
    machine.vsctl("set-controller", "br0", monitor.target)
    session = controller.session(1)
    session.install("priority=1,ip,actions=output:3")
    await_switch(monitor, "br0", route="local", watched=1)
    began, entry = time.time(), f"priority=100,{match(1)}"
    for message in wire.encode([route(1), f"modify_strict {route(1, 'output:2')}", f"modify_strict {route(1, 'drop')}",
                                f"delete_strict {entry}", route(1, "controller")]):
        session.barrier([message])
    monitor.status()
    assert [(event["change"], event["how"]) for event in monitor.events("confirmed", began, match=match(1))] == [
        (change, "proved") for change in ("add", "modify", "modify", "delete", "add")]
    assert_quiet(machine, monitor)
    assert len(machine.flows("br0")) == 2 and not session.of_type(wire.PACKET_IN)
    machine.install("br0", f"delete_strict {entry}")
    monitor.expect("fault", kind="missing", match=match(1))


def test_a_real_controller_beside_it_hears_nothing_of_us(machine, stack):
    first, second, _ = machine.add_bridge("br0", guests=3)
    controller = stack.enter_context(Process(
        [*machine.namespace.launcher, "/usr/bin/osken-manager", "--ofp-listen-host", "127.0.0.1",
         "--ofp-tcp-listen-port", 6653, Path(__file__).with_name("learning_switch.py")], machine.work / "controller"))
    monitor = machine.monitor()
    wait_for(lambda: ":6653" in machine.namespace.run("ss", "-ltn"), "the controller", interval=0.05)
    machine.vsctl("set-controller", "br0", "tcp:127.0.0.1:6653")
    wait_for(lambda: machine.flows("br0"), "the controller's first rule")
    machine.install("br0", "priority=5,ip,nw_dst=10.1.0.0/16,actions=drop",
                    *(f"priority=9,ip,nw_dst=10.1.0.{n},actions=output:{n}" for n in (1, 2, 3)))
    assert any("controller" in reason for reason in await_switch(monitor, "br0", rules=5, watched=3)["reasons"])
    monitor.await_rounds("br0", 10)
    assert machine.packets("br0", "out_port=controller") == 0

    for guest in first, second:
        guest.speak_ip(first, second)
    assert first.ping(second) == 3
    wait_for(lambda: monitor.switch_status("br0")["rules"] == len(machine.flows("br0")) > 5, "the learned rules")
    learned = len(machine.flows("br0")) - 5
    assert await_switch(monitor, "br0", rules=5 + learned)["watched"] >= 3 + learned
    assert_quiet(machine, monitor)
    assert "stray packet" not in controller.log.read_text()


def test_the_configuration_the_api_the_metrics_and_the_page(machine, stack, tmp_path):
    first, *_ = machine.add_bridge("br0", routes(3), guests=3)
    (tmp_path / "c.yaml").write_text("version: 1\nlocal: true\nhttp: 0\n")
    assert "is good" in run(FLOWPROOF, "config", "check", tmp_path / "c.yaml")
    monitor = stack.enter_context(Monitor(tmp_path, None, "--config", tmp_path / "c.yaml", "--state-dir", tmp_path,
                                          launcher=machine.launcher(inside=False)))
    monitor.expect("ready")
    monitor.get("/readyz")
    wait_for(lambda: [rule["verdict"] for rule in monitor.api("switches/br0/rules")["rules"] if rule["last_proof"]]
             == ["provable"] * 3, "a proof of each rule")
    assert "No open fault" in run(FLOWPROOF, "status", monitor.url)
    [path] = monitor.api("trace?switch=br0&flow=" + quote(f"in_port=1,{match(2)}"))["paths"]
    assert (path["end"], path["hops"][0]["out_port"]) == ("delivered", 2)
    browser = stack.enter_context(open_browser(monitor.url))

    def shown(selector):
        return browser.execute_script("return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)",
                                      selector)
    wait_for(lambda: shown("#map g.healthy") and shown("#verdict") == ["No open fault"], "a healthy switch")
    machine.corrupt_route(first, "10.0.0.2")
    fault = monitor.expect("fault")
    assert monitor.api("faults") == {"faults": [fault]} and fault in monitor.api("events")["events"]
    metrics = monitor.get("/metrics")
    assert 'flowproof_faults_open{dp_id="0x1",dp_name="br0",kind="missing"} 1\n' in metrics
    run("promtool", "check", "metrics", stdin=metrics)
    wait_for(lambda: shown("#map g.faulty") and "br0: missing" in "".join(shown("#faults")), "the fault on the page")
    assert browser.get_log("browser") == []


def test_verbose_says_why_each_probe_was_sent_and_how_it_was_judged(machine):
    machine.add_bridge("br0", routes(2), guests=2)
    monitor = machine.monitor("--verbose", "--rate", 100)
    [status] = monitor.await_rounds("br0", 5)["per_switch"]
    monitor.await_rounds("br0", 5)
    log = monitor.log.read_text()
    assert len(log.splitlines()) >= 2 * status["probes"] and match(1) in log and match(2) in log
