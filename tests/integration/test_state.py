"""--state-dir, across restarts, crashes and a full disk."""
import json
import resource
import signal
import sqlite3
import subprocess
from contextlib import closing

import pytest

from rig import wire
from rig.base import FLOWPROOF, run, wait_for

WATCHED = "priority=9,ip,nw_dst=10.0.0.1"
HIDDEN = "priority=8,ip,nw_dst=10.0.0.1"  # shadowed, so no probe can show it


def stored(folder, query):
    with closing(sqlite3.connect(folder / "state.db")) as database:
        return [row[0] for row in database.execute(query)]


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_rules_lost_while_the_monitor_was_down_are_reported(testbed, tmp_path, how):
    bed = testbed(monitor=["--state-dir", tmp_path, "--http", 0, "--settle", 1])
    bed.session().install(f"{WATCHED},actions=output:1", f"{HIDDEN},actions=output:2",
                          "ip,nw_dst=1.1.1.1,actions=output:3",
                          "hard_timeout=600,ip,nw_dst=2.2.2.2,actions=output:3")
    wait_for(lambda: len(stored(tmp_path, "SELECT entry FROM rules")) == 3, "the rules on disk")
    earlier = bed.monitor.api("events?notable=1")["events"]
    bed.monitor.stop(how)
    bed.lab.ofctl("del-flows", "hub", "ip,nw_dst=10.0.0.1")
    bed.lab.ofctl("del-flows", "hub", "ip,nw_dst=2.2.2.2")
    bed.restart_monitor()
    for priority in 9, 8:
        bed.monitor.expect("fault", switch="hub", kind="missing", priority=priority)
    assert bed.monitor.api("events?notable=1")["events"][:len(earlier)] == earlier
    bed.session().install(f"{WATCHED},actions=output:1")
    bed.lab.ofctl("add-flow", "hub", f"{HIDDEN},actions=output:2")
    wait_for(lambda: len(bed.monitor.events("recovered")) == 2, "recovery")
    assert len(bed.monitor.events("fault")) == 2


def test_a_crash_under_churn_leaves_a_whole_file_and_raises_no_alarm(testbed, tmp_path):
    bed = testbed(monitor=["--state-dir", tmp_path, "--keep-events", 5, "--settle", 0.5])
    rules = [f"priority=5,ip,nw_dst=10.1.0.{n}" for n in range(40)]
    adds, deletes = (wire.encode([form.format(rule) for rule in rules])
                     for form in ("{},actions=1", "delete_strict {}"))
    for _ in range(2):
        bed.session().barrier(adds)
        bed.session().barrier(deletes[:10])
        wait_for(lambda: len(stored(tmp_path, "SELECT entry FROM rules")) == 30, "the rules on disk")
        bed.session().send(deletes[10:])
        bed.monitor.stop(signal.SIGKILL)
        assert stored(tmp_path, "PRAGMA integrity_check") == ["ok"]
        bed.restart_monitor()
        bed.monitor.await_clock(bed.monitor.events("ready")[-1]["time"] + 1)  # a loss is told after --settle
        assert not bed.monitor.events("fault")
    assert len(stored(tmp_path, "SELECT id FROM events")) == 5


def test_a_full_disk_stops_nothing_but_the_writing(root, stack, testbed, tmp_path):
    run("mount", "-t", "tmpfs", "-o", "size=1m", "state", tmp_path)
    stack.callback(run, "umount", tmp_path)
    bed = testbed(monitor=["--state-dir", tmp_path, "--settle", 0.5])
    bed.session().install(f"{WATCHED},actions=output:1", f"{HIDDEN},actions=output:2")
    wait_for(lambda: len(stored(tmp_path, "SELECT entry FROM rules")) == 2, "the rules on disk")
    with pytest.raises(OSError):
        (tmp_path / "ballast").write_bytes(bytes(1 << 20))
    bed.monitor.expect("degraded", cause="state")
    bed.session().install(f"delete_strict {HIDDEN}")
    bed.monitor.stop(signal.SIGKILL)

    bed.restart_monitor()
    bed.lab.do("lose", "hub", WATCHED)
    assert bed.monitor.expect("fault")["priority"] == 9
    (tmp_path / "ballast").unlink()
    wait_for(lambda: stored(tmp_path, "SELECT id FROM events WHERE json LIKE '%\"fault\"%'"), "the fault on disk")
    assert stored(tmp_path, "PRAGMA integrity_check") == ["ok"]
    assert len(bed.monitor.events("fault")) == 1


def test_a_limit_on_file_sizes_spoils_no_event(testbed, tmp_path):
    bed = testbed(flows={"hub": [f"{WATCHED},actions=output:1"]}, monitor=["--state-dir", tmp_path])
    events, pid = bed.work / "events.jsonl", bed.monitor.process.pid
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (events.stat().st_size + 100, resource.RLIM_INFINITY))
    bed.monitor.wait_for_text(bed.monitor.log, "events are being lost")
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    bed.lab.do("lose", "hub", WATCHED)
    wait_for(lambda: '"event":"fault"' in events.read_text(), "the fault")
    assert bed.monitor.stop() == 1
    assert all(json.loads(line)["version"] == 1 for line in events.read_text().splitlines())


@pytest.mark.parametrize("script, cause", [
    ("PRAGMA application_id = 0x46505246; PRAGMA user_version = 2; CREATE TABLE t (x)", "version 2"),
    ("CREATE TABLE t (x)", "not a flowproof state file")])
def test_a_file_that_is_not_ours_is_left_alone(tmp_path, script, cause):
    with closing(sqlite3.connect(tmp_path / "state.db")) as database:
        database.executescript(script)
    before = (tmp_path / "state.db").read_bytes()
    done = subprocess.run([FLOWPROOF, "monitor", "--listen", f"punix:{tmp_path}/s", "--controller", "unix:none",
                           "--state-dir", tmp_path], capture_output=True, text=True, timeout=20)
    assert done.returncode == 2 and cause in done.stderr
    assert (tmp_path / "state.db").read_bytes() == before
