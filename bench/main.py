"""Runs benchmarks by name."""
import sys

import audits
import barriers
import monitoring
import overhead
import search

BENCHMARKS = {run.__name__: run for run in [
    search.probes, search.scale, search.refresh, search.dumps, monitoring.faults, monitoring.churn,
    monitoring.internet2, barriers.triangle, barriers.late, barriers.cache, barriers.paths, overhead.proxy,
    audits.diagnosis, audits.stanford]}

if __name__ == "__main__":
    if not sys.argv[1:] or not set(sys.argv[1:]) <= set(BENCHMARKS):
        print("\n".join(f"{name:10} {run.__doc__}" for name, run in BENCHMARKS.items()))
        sys.exit(2)
    for name in sys.argv[1:]:
        print(f"== {name}", flush=True)
        BENCHMARKS[name]()
