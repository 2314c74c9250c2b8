"""The probe search on whole pipelines: real OVN at three sizes, and the saved dumps.

Run by itself, it takes ready dumps: PYTHONPATH=scripts python3 bench/pipelines.py [--rules N] DUMP..."""
import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, Optional

from rig.base import DATA, EVERY_PROTOCOL, FLOWPROOF, Json
from rig.judge import judge
from rig.lab import Lab, write_network
from rig.ovn import Cloud, Ovn
from rig.replica import Speller

# Tenants, switches of a tenant and guests of a switch, by the number of flows that they roughly make.
CLOUDS = {1000: (1, 2, 4), 10_000: (5, 3, 11), 100_000: (30, 4, 17)}
VERDICTS = ("provable", "stateful", "redundant", "shadowed", "unreachable", "unsupported", "timeout")


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    mib: float


def cost_of(work: Path, *command: object) -> Optional[Cost]:
    """The best of three runs, or of one if that is long; None if it fails. Its output is left in work/out."""
    costs: list[Cost] = []
    while len(costs) < 3 and sum(cost.seconds for cost in costs) < 5:
        with (work / "out").open("w") as output:
            start = time.perf_counter()
            done = subprocess.run(["/usr/bin/time", "-f", "%U %S %M", "-o", work / "cost", *map(str, command)],
                                  stdout=output, stderr=subprocess.DEVNULL)
        seconds = time.perf_counter() - start
        if done.returncode != 0:
            return None
        user, system, kib = map(float, (work / "cost").read_text().split())
        costs.append(Cost(seconds, user + system, kib / 1024))
    return min(costs)


def parsing_cost(work: Path, dump: str, report: Json) -> Optional[Cost]:
    """ovs-ofctl gets the flows alone, as it reads no headers or groups; and respelled, if it refuses them as saved."""
    lines, speller = dump.splitlines(), Speller(report)
    saved = [lines[rule["line"] - 1] for rule in report["rules"]]
    respelled = (f"{speller.entry(rule)} actions={speller.numbered(rule['actions'])}" for rule in report["rules"])
    for flows in (saved, respelled):
        (work / "flows").write_text("".join(flow + "\n" for flow in flows))
        if cost := cost_of(work, "ovs-ofctl", "-O", EVERY_PROTOCOL, "parse-flows", work / "flows"):
            return cost
    return None


def share(count: int, total: int) -> str:
    return f"{count:,} ({count / max(total, 1):.1%})"


def measure(path: Path, rules: int) -> tuple[int, Cost, bool]:
    """Prints the figures of one dump. Returns its number of rules, the cost, and whether the switch agrees."""
    dump = path.read_text()
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        ours = cost_of(work, FLOWPROOF, "probes", path, "--json")
        if not ours:
            raise RuntimeError(f"flowproof probes {path} has failed")
        report = json.loads((work / "out").read_text())
        theirs = parsing_cost(work, dump, report)
    summary = report["summary"]
    total, proved = summary["rules"], sum("probe" in rule for rule in report["rules"])
    print(f"{path.name}: {total:,} rules; mistakes: {summary['mistakes']}")
    print("  " + ", ".join(f"{verdict} {share(summary[verdict], total)}" for verdict in VERDICTS))
    print(f"  stateful without a probe: {share(summary['stateful'] - summary['stateful_with_probe'], total)}")
    print(f"  covering set: {share(summary['probes'], proved)} for {proved:,} rules with a probe")
    ratio = f"{ours.seconds / theirs.seconds:.1f} x parse-flows" if theirs else "parse-flows refuses the file"
    print(f"  {ours.seconds:.2f} s ({ours.processor_seconds:.2f} s of processor), {ratio}, {ours.mib:.0f} MiB",
          flush=True)
    if rules == 0:
        return total, ours, True
    judgement = judge(dump, report, rules, packets=4 * rules)
    print(f"  judged by Open vSwitch: {judgement}", *judgement.wrong, sep="\n", flush=True)
    return total, ours, not judgement.wrong


def compare(paths: list[Path], rules: int) -> bool:
    results = [measure(path, rules) for path in paths]
    for (few, before, _), (many, after, _) in zip(results, results[1:]):
        if many >= 5 * few >= 2500:
            print(f"{many / few:.1f} times the flows take {after.seconds / before.seconds:.1f} times the time")
    return all(agrees for _, _, agrees in results)


def ovn_dump(folder: Path, flows: int) -> Path:
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        lab = stack.enter_context(Lab(work, write_network(work / "n", "s\n", {"s": []}), "--direct"))
        Cloud(Ovn(stack, work, lab), *CLOUDS[flows])
        path = folder / f"ovn-{flows}.txt"
        path.write_text(lab.ofctl("dump-flows", "br-int") + lab.ofctl("dump-groups", "br-int"))
    return path


def ovn(most_flows: int = 100_000) -> None:
    """verdicts, covering set, time and memory on real OVN of 1,000 to 100,000 flows, judged by Open vSwitch"""
    with tempfile.TemporaryDirectory() as folder:
        compare([ovn_dump(Path(folder), flows) for flows in CLOUDS if flows <= most_flows], 500)


def dumps(rules: int = 500) -> None:
    """the same on each saved dump"""
    compare(sorted((DATA / "dumps").iterdir()), rules)


BENCHMARKS = [ovn, dumps]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measures and judges `flowproof probes` on saved dumps.")
    parser.add_argument("--rules", type=int, default=500, help="how many to judge; 0 starts no switch")
    parser.add_argument("dump", type=Path, nargs="+")
    arguments = parser.parse_args()
    sys.exit(0 if compare(arguments.dump, arguments.rules) else 1)
