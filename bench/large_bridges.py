"""`paths` and `trace` on one bridge with many guests."""
import json
import os
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from rig.base import FLOWPROOF
from rig.bridges import SHAPES
from rig.lab import Lab, write_network
from rig.ovn import Cloud, Ovn

CLOUDS = [(1, 2, 5), (5, 3, 12), (30, 4, 18)]  # tenants, switches of each, guests of each


def cost_of(*command: object) -> tuple[float, float, str]:
    """Processor time in seconds, memory in MiB, and the output."""
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen([str(word) for word in command], stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        assert process.returncode in (0, 1), command
        output.seek(0)
        return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, output.read()


def measure(name: str, flows: list[str], groups: str = "") -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "s.flows"
        path.write_text("\n".join(flows) + "\n")
        path.with_suffix(".groups").write_text(groups)
        baseline, _, _ = cost_of("ovs-ofctl", "parse-flows", path)
        seconds, memory, output = cost_of(FLOWPROOF, "paths", folder, "--json")
        tracing, _, _ = cost_of(FLOWPROOF, "trace", folder, "s", "in_port=5,arp,dl_dst=ff:ff:ff:ff:ff:ff")
    summary = json.loads(output)["summary"]
    print(f"{name}: {summary['rules']} rules, {summary['paths']} paths in {seconds:.2f} s and {memory:.0f} MiB, "
          f"{seconds / baseline:.0f} times parse-flows; a trace {tracing / baseline:.1f} times", flush=True)


def guest_paths(guests: int = 1000) -> None:
    """paths and trace beside ovs-ofctl parse-flows, on bridges of five shapes with so many guests"""
    for name, shape in SHAPES.items():
        measure(name, shape(guests))


def ovn_paths(sizes: int = len(CLOUDS)) -> None:
    """the same on br-int of a real OVN, at the first so many of 1,000, 10,000 and 100,000 flows"""
    for size in CLOUDS[:sizes]:
        with ExitStack() as stack:
            work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            lab = stack.enter_context(Lab(work, write_network(work / "n", "s\n", {"s": []}), "--direct"))
            Cloud(Ovn(stack, work, lab), *size)
            flows, groups = lab.flows("br-int"), lab.ofctl("dump-groups", "br-int")
        measure("OVN", flows, groups)


BENCHMARKS = [guest_paths, ovn_paths]
