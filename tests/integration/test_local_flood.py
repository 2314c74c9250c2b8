"""A guest that floods the switch cannot hide a fault."""
from local_rules import await_switch, match, ports_of, route, routes
from rig.guest import traffic


def test_a_misdirected_rule_is_named_rightly_during_a_flood(machine):
    guests = machine.add_bridge("br0", routes(4), guests=4)
    monitor = machine.monitor("--expect", machine.expectation(br0=routes(4)))
    await_switch(monitor, "br0", watched=4)
    with guests[0].flood(traffic("10.0.0.2"), 60, machine.work / "first"), \
            guests[1].flood(traffic("10.7.7.7"), 60, machine.work / "second"):
        monitor.expect("degraded", cause="overload")
        machine.install("br0", route(4, "output:3"))
        fault = monitor.expect("fault")
    assert (fault["kind"], fault["match"], ports_of(fault["observed"])) == ("wrong_action", match(4), [3])
