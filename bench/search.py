"""The probe search, offline."""
import gzip
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from rig.base import DATA, FLOWPROOF, ROOT, run

TABLES = sorted((DATA / "tables" / "classbench").glob("*_10k.*"))
# The baseline takes minutes on all rules of a large table, so it solves a sample, and its time is scaled up.
STRIDE = 50


def unzipped(path: Path, folder: str) -> Path:
    plain = Path(folder) / path.name.removesuffix(".gz")
    plain.write_bytes(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes())
    return plain


def seconds(*command: object, runs: int = 5) -> float:
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        subprocess.run([str(word) for word in command], stdout=subprocess.DEVNULL, check=True)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def ours(table: Path, threads: int = 1, runs: int = 5) -> float:
    return seconds(FLOWPROOF, "probes", table, "--json", "--threads", threads, runs=runs)


def probes() -> None:
    """`flowproof probes` beside the SAT baseline and ovs-ofctl parse-flows, whole process"""
    with tempfile.TemporaryDirectory() as folder:
        baseline = f"{folder}/sat_baseline"
        run("g++", "-std=c++20", "-O2", DATA.parent / "tools" / "sat_baseline.cc", "-lpicosat", "-o", baseline)
        print(f"{'table':16}{'ms':>8}{'x baseline':>12}{'/ parse-flows':>15}{'2 threads':>11}")
        ratios = []
        for source in [*TABLES, DATA / "tables" / "stanford-yoza.flows"]:
            table = unzipped(source, folder)
            if source in TABLES:
                reading = seconds(baseline, table, 10 ** 9, runs=1)
                theirs = reading + STRIDE * (seconds(baseline, table, STRIDE, runs=1) - reading)
            else:
                theirs = seconds(baseline, table)
            one, two, parsing = ours(table), ours(table, 2), seconds("ovs-ofctl", "parse-flows", table, runs=3)
            ratios.append((theirs / one, one / two))
            print(f"{table.stem:16}{one * 1000:8.0f}{theirs / one:12.1f}{one / parsing:15.2f}{one / two:11.2f}")
        faster, threaded = (statistics.geometric_mean(column) for column in zip(*ratios[:-1]))
        print(f"ClassBench, geometric mean: {faster:.0f}x the baseline; two threads give {threaded:.2f}x")


def scale() -> None:
    """time for each rule, and memory, on fw1_100k against fw1_10k"""
    with tempfile.TemporaryDirectory() as folder:
        for size in ("10k", "100k"):
            table = unzipped(DATA / "tables" / "classbench" / f"fw1_{size}.flows.gz", folder)
            rules = len(table.read_text().splitlines())
            run("/usr/bin/time", "-f", "%M", "-o", f"{folder}/kib", FLOWPROOF, "probes", table, "--json", "--threads",
                1)
            mib = int(Path(f"{folder}/kib").read_text()) / 1024
            print(f"{table.stem}: {rules} rules, {ours(table, runs=3) / rules * 1e6:.1f} us each, {mib:.0f} MiB")


def refresh() -> None:
    """the time to refresh a 10k table's probes after one rule is deleted or added"""
    for table in TABLES:
        print(table.name.split(".")[0], run(ROOT / "build" / "bench_refresh", table), end="")


BENCHMARKS = [probes, scale, refresh]
