"""Rules and checks that the tests of --local share."""
from rig.base import wait_for

CLSACT = ["env", "FLOWPROOF_ATTACH=clsact"]  # as on a kernel without tcx
UNPRIVILEGED = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]


def route(port, actions=None):
    return f"priority=100,ip,nw_dst=10.0.0.{port},actions={actions or f'output:{port}'}"


def match(port):
    return f"ip,nw_dst=10.0.0.{port}"


def routes(count):
    return [route(port) for port in range(1, count + 1)]


def ports_of(sightings):
    return [one["port"] for one in sightings]


def named(report):
    return sorted((fault["kind"], fault["match"]) for fault in report["faults"])


def await_switch(monitor, name, **fields):
    """Waits for a settled status in which the switch has these values."""
    def found():
        return [one for one in monitor.status()["per_switch"] if one["switch"] == name and one | fields == one]
    try:
        return wait_for(found, f"{name} with {fields}")[0]
    except TimeoutError as error:
        raise TimeoutError(f"{error}; last: {monitor.events('status')[-1:]}") from None


def assert_quiet(machine, monitor, name="br0", rounds=10):
    """So many more rounds raise no alarm, and none has ever reached a guest."""
    monitor.await_rounds(name, rounds)
    assert monitor.events("fault") == []
    assert machine.strays() == []
