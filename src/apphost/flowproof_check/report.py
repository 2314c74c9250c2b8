"""The report for people, from the same JSON that scripts get."""
import itertools
import os
import sys
from typing import Iterable, TextIO

from _flowproof import printable

from .story import Json

BAD, WARNING, GOOD, STRONG = "1;31", "33", "32", "1"


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def ranges(numbers: Iterable[int]) -> str:
    runs = [[number for _, number in run]
            for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)


class Printer:
    def __init__(self, output: TextIO) -> None:
        self.output = output
        self.has_colour = output.isatty() and "NO_COLOR" not in os.environ

    def line(self, text: str = "", tone: str = "") -> None:
        text = printable(text.encode(errors="backslashreplace").decode())
        print(f"\x1b[{tone}m{text}\x1b[0m" if tone and self.has_colour else text, file=self.output)

    def step(self, step: Json, width: int) -> None:
        for index, event in enumerate(step["events"]):
            number = f"{step['step']}." if index == 0 else ""
            actor = event["at"] if index == 0 or event["at"] != step["actor"] else ""
            self.line(f"  {number:>4} {actor:<{width}}  {event['text']}")

    def steps(self, trace: list[Json], pauses: bool = False) -> None:
        width = max((len(event["at"]) for step in trace for event in step["events"]), default=0)
        for step in trace:
            self.step(step, width)
            for name, switch in step.get("switches", {}).items() if pauses else ():
                for text in [*switch["rules"], *(f"buffered: {packet}" for packet in switch["buffered"])]:
                    self.line(f"       {'':<{width}}  | {name}: {text}")
            if pauses and sys.__stdin__.isatty():
                self.output.flush()
                sys.__stdin__.readline()

    def headline(self, violation: Json) -> None:
        first, *rest = violation["message"].splitlines() or [""]
        self.line(f"{violation['property']}: {first}", BAD)
        for text in rest:
            self.line(f"  {text}")

    def notes(self, report: Json) -> None:
        for note in report["notes"]:
            self.line(f"note: {' '.join(note.split())}", WARNING)

    def search(self, report: Json) -> None:
        for violation in report["violations"]:
            self.headline(violation)
            size = count_of(len(violation["trace"]), "step")
            self.line(f"  in {size}{', and no shorter way exists' if violation['shortest'] else ''}:")
            self.steps(violation["trace"])
            self.line()
        found = len(report["violations"])
        if found:
            self.line(count_of(found, "violation") + " found.", BAD)
        else:
            self.line(f"No violation of {', '.join(report['properties'])}, and no exception.",
                      GOOD if report["complete"] else WARNING)
        extent = "is complete" if report["complete"] else f"is NOT complete: {'; '.join(report['incomplete_because'])}"
        self.line(f"The search {extent}.", STRONG)
        self.line(f"{count_of(report['states'], 'state')} and {count_of(report['transitions'], 'transition')} "
                  f"in {report['seconds']:.2f} s, with {report['traffic']}.")
        coverage = report["coverage"]
        self.line(f"{coverage['covered']} of {count_of(coverage['lines'], 'line')} of the application ran.")
        for one in coverage["functions"]:
            if one["missed"]:
                self.line(f"  not run in {one['function']}: {one['file']}:{ranges(one['missed'])}")
        self.notes(report)

    def replay(self, report: Json, pauses: bool) -> None:
        self.steps(report["trace"], pauses)
        self.line()
        for violation in report["violations"]:
            self.headline(violation)
        if not report["violations"]:
            self.line("This run shows no violation. Search again to be sure that no other does.", GOOD)
        self.notes(report)
