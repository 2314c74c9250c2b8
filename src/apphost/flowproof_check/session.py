"""One search or one replay, from the options to the JSON report."""
import argparse
import sys
import types
from collections import defaultdict
from typing import TYPE_CHECKING, Any, Callable, Optional, TextIO

from _flowproof import Checker, Error

from . import arguments, findings, paths, properties, substitutes
from .application import Application
from .limits import Limits, watchdog
from .loader import Loader
from .report import count_of
from .runtime import Runtime
from .story import Json, Narrator
from .traces import Saved

if TYPE_CHECKING:
    from _flowproof import GoesOn, Replay, Result

# For the search that makes sure that a counterexample is the shortest. Counts, so that every run tells the same story.
SHORTENING_STATES, SHORTENING_RUNS = 300_000, 600
# For the try at two packets from each host, when the user has not said how many.
DEEPENING_STATES, DEEPENING_RUNS = 1_000_000, 3000
PARTLY = "two packets from each host were searched only in part; --packets 2 searches them all"


class Session:
    def __init__(self, options: argparse.Namespace, words: list[str]) -> None:
        self.options, self.words = options, words
        self.scenario = arguments.scenario_of(options)
        self.loader = Loader()
        sys.addaudithook(substitutes.audit)
        sys.modules["flowproof"] = api = types.ModuleType("flowproof")
        vars(api).update(Property=properties.Property)
        with watchdog():
            runtime = Runtime(options.app, self.loader)
            if paths.current.draws:
                findings.cuts["random numbers that are drawn while a module loads get one value only"] = None
            own = properties.load([name for name in options.property if name.endswith(".py")], self.loader)
            same_flow = self._load_same_flow()
        self.scenario.version = runtime.choose_version(arguments.VERSIONS.get(options.openflow))
        runtime.connect(self.scenario)
        self.application = Application(runtime, options.ticks, same_flow)
        self.own = properties.Properties(own, self.scenario, self.application) if own else None
        self.property_names = [*self.scenario.properties, *map(properties.name_of, own)]
        if "no-black-holes-mobile" in self.property_names and all(len(one.places) == 1 for one in self.scenario.hosts):
            findings.notes["no host moves; --move lets one"] = None

    def _load_same_flow(self) -> Optional[Callable[[Any, Any], Any]]:
        if not self.options.same_flow:
            return None
        function = getattr(self.loader.load(self.options.same_flow, "same_flow_file"), "same_flow", None)
        if not callable(function):
            raise Error(f"{self.options.same_flow}: it defines no function same_flow(packet, other)")
        return function  # type: ignore[no-any-return]

    def _search_once(self, goes_on: "GoesOn") -> tuple[Checker, "Result"]:
        options = self.options
        how = {"strategy": options.strategy, "reduces": not options.no_reduction, "finds_all": options.all,
               "threads": options.threads, "max_states": options.max_states, "walks": options.walks,
               "seed": options.seed}

        def must_restart() -> bool:
            return bool(paths.stored_decisions) and not self.application.varies_stored_inputs

        checker = Checker(self.scenario, self.application, self.own)
        result = checker.search(how, lambda *progress: goes_on(*progress) and not must_restart())
        if not must_restart():
            return checker, result
        # One value of a counter stood for all, until the application turned out to decide on it later.
        self.application.varies_stored_inputs = True
        findings.notes["the application decides on counters or random numbers that it kept from an earlier event; "
                       "those were tried low and high, and not solved for"] = None
        return self._search_once(goes_on)

    def _search_deeper(self, limits: Limits, checker: Checker, result: "Result") -> tuple[Checker, "Result"]:
        """One packet from each host has been searched. Two may take far too long, so they get a budget."""
        budget = self._budget(DEEPENING_STATES, DEEPENING_RUNS)
        for host in self.scenario.hosts:
            host.discovered = 2
        cuts = dict(findings.cuts)
        deeper, found = self._search_once(lambda *progress: limits.goes_on(*progress) and budget(*progress))
        if found["exhausted"] or found["violations"] > result["violations"]:
            limits.reason = limits.reason or PARTLY
            return deeper, found
        for host in self.scenario.hosts:
            host.discovered = 1
        findings.cuts = cuts  # the later ones are about a search that is not reported
        findings.notes[PARTLY] = None
        return checker, result

    def search(self, terminal: Optional[TextIO]) -> Json:
        options = self.options
        limits = Limits(options, terminal)
        paths.goes_on = limits.has_time
        checker, result = self._search_once(limits.goes_on)
        if self.scenario.deepens and result["exhausted"]:
            checker, result = self._search_deeper(limits, checker, result)
        seconds, growth = limits.finish()
        paths.goes_on = lambda: True
        for (line, _), outcomes in paths.stored_decisions.items():
            if len(outcomes) == 1 and result["exhausted"]:
                findings.cuts[f"{line}: a test on a kept counter or random number went one way only, with the low and "
                              "high values that were tried"] = None
        runs = self.application.runs
        reasons = [*(one["message"] for one in result["remarks"] if one["kind"] == "cut"), *findings.cuts]
        if not result["exhausted"]:
            stopped = result["violations"] and not options.all
            reasons.insert(0, "it stops at the first violation, without --all" if stopped else
                           limits.reason or f"the limit of {options.max_states:,} states was reached")
        if result["narrowed"]:
            reasons.append(f"the strategy {options.strategy} leaves orders of events out")
        violations = [self._violation(checker.counterexample(number, self._budget(SHORTENING_STATES, SHORTENING_RUNS)))
                      for number in range(result["violations"])]
        return {"states": result["states"], "transitions": result["transitions"],
                "complete": result["complete"] and not reasons, "violations": violations, "incomplete_because": reasons,
                "properties": self.property_names, "traffic": self._traffic(), "depth": result["depth"],
                "seconds": round(seconds, 4), "bytes_per_state": round(growth / result["states"], 1),
                "application_states": len(self.application.states), "application_runs": runs,
                "coverage": self._coverage(),
                "notes": [*(one["message"] for one in result["remarks"] if one["kind"] == "note"), *findings.notes]}

    def _budget(self, most_states: int, most_runs: int) -> "GoesOn":
        last = self.application.runs + most_runs
        return lambda states, transitions, depth: states < most_states and self.application.runs < last

    def replay(self, saved: Saved) -> Json:
        self.application.varies_stored_inputs = True
        for host in self.scenario.hosts if self.scenario.deepens else ():
            host.discovered = 2
        checker = Checker(self.scenario, self.application, self.own)
        played = checker.replay(saved.steps, saved.violation)
        if saved.violation and not played["violation"]:
            played = checker.replay(saved.steps, None)
        told = self._violation(played)
        skipped = [f"{count_of(played['skipped'], 'step')} of the trace could not happen here, and were left out"]
        return {"states": len(told["trace"]) + 1, "transitions": len(told["trace"]), "complete": False,
                "violations": [told] if played["violation"] else [], "trace": told["trace"],
                "skipped": played["skipped"], "notes": [*(skipped if played["skipped"] else []), *findings.notes]}

    def _violation(self, played: "Replay") -> Json:
        narrator = Narrator(self.scenario)
        steps = [narrator.step(step) for step in played["steps"]]
        # A violation while the switches join has no other story.
        joining = played["joining"] if played["joining"] < len(steps) or not played["violation"] else 0
        for number, (told, step) in enumerate(zip(steps[joining:], played["steps"][joining:]), 1):
            told["step"] = number
            if self.options.replay:
                told["switches"] = {name: {"rules": one["rules"], "buffered": [packet for packet, _ in one["buffered"]]}
                                    for name, one in zip(self.scenario.switches, step["switches"])}
        found = {key: value for key, value in (played["violation"] or {}).items() if key != "kind"}
        return {**found, "shortest": played["shortest"], "trace": steps[joining:], "joining": steps[:joining],
                "arguments": self.words}

    def _traffic(self) -> str:
        parts = [f"{count_of(count, noun)} from {host.name}" for host in self.scenario.hosts
                 for count, noun in ((len(host.script), "packet"), (host.discovered, "discovered packet")) if count]
        return ", ".join(parts) or "no packets"

    def _coverage(self) -> Json:
        files = {module.__file__ for module in self.application.runtime.modules}
        functions: dict[tuple[str, str], dict[int, bool]] = defaultdict(dict)
        for index, (file, line, function) in enumerate(self.loader.statements):
            if file in files:
                lines = functions[file, function]
                lines[line] = lines.get(line, False) or index in self.loader.covered
        total = sum(map(len, functions.values()))
        covered = sum(sum(lines.values()) for lines in functions.values())
        return {"lines": total, "covered": covered, "percent": round(100 * covered / total, 1) if total else 100.0,
                "functions": [{"file": findings.short_path(file), "function": function, "lines": len(lines),
                               "missed": sorted(line for line, ran in lines.items() if not ran)}
                              for (file, function), lines in functions.items()]}
