"""Concolic execution: run on concrete values, record the conditions met, then solve for the ways not taken."""
import dis
import sys
from collections import defaultdict, deque
from types import FrameType
from typing import Callable, Iterable, Iterator, NamedTuple, Optional, TypeVar

from . import findings
from .terms import Condition, Term, negation, variable

Values = dict[str, int]
Outcome = TypeVar("Outcome")

MAX_RUNS = 1000
STORE_SUBSCR = dis.opmap["STORE_SUBSCR"]
# What os-ken decides while it parses and serialises is no decision of the application's; but these are.
HELPERS = {"get_protocol", "has_flags", "is_multicast"}


class Branch(NamedTuple):
    condition: Condition  # as it came out
    site: object  # None if it does not tell two paths apart


class Path:
    """One run."""

    def __init__(self, values: Values) -> None:
        self.values = values
        self.branches: list[Branch] = []
        self.known: set[Condition] = set()
        self.choices: list[tuple[str, int, int]] = []  # name, among how many, after how many branches
        self.inputs: dict[str, tuple[Term, int, int]] = {}  # each with its usual value and a high one
        self.facts: dict[frozenset[str], Condition] = {}  # that hold between these inputs
        self.shown: dict[str, object] = {}  # inputs, for the story
        self.counters: Values = {}
        self.lost: set[str] = set()  # variables that went where they cannot be followed
        self.indices: set[object] = set()  # that it took from lists, which is a way to decide without a test
        self.draws = 0
        self.is_symbolic = False
        self.is_blind = False  # it decided on something that the solver cannot follow
        self.frame = b""  # the symbolic one, in discovery
        self.sees_layout = False  # the handler could tell any two kinds of packet apart

    def choose(self, among: int) -> int:
        name = self.next_name("choice")
        self.choices.append((name, among, len(self.branches)))
        return self.values.get(name, 0) % among

    def next_name(self, stem: str) -> str:
        self.draws += 1
        return f"{stem} {self.draws}"

    def input(self, name: str, bits: int, usual: int, high: int) -> tuple[int, Term]:
        self.is_symbolic = True
        self.inputs[name] = (variable(name, bits), usual, high)
        return self.values.get(name, usual), variable(name, bits)

    def note_index(self, index: object) -> None:
        if isinstance(index, int) and (frame := _deciding_frame()):
            self.indices.add((frame.f_code, frame.f_lineno, index))

    def chosen(self, before: int) -> Values:
        """The choices that were made before that many branches."""
        return {name: self.values.get(name, 0) for name, _, position in self.choices if position <= before}


current = Path({})
# Each test on nothing but inputs that were kept from an earlier event: its line, its place there, and how it came out.
stored_decisions: dict[tuple[str, int], set[bool]] = defaultdict(set)
# Variables that stand for what the solver cannot follow, each named by what to say if a handler decides on it.
_obscure: set[str] = set()
goes_on: Callable[[], bool] = lambda: True


def begin(values: Values) -> Path:
    global current
    current = Path(values)
    return current


def _deciding_frame() -> Optional[FrameType]:
    frame: Optional[FrameType] = sys._getframe(2)
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return frame


def branch(condition: Condition, taken: bool, tells: bool = True) -> bool:
    """Records a decision, and returns `taken`."""
    if not isinstance(condition, Term):
        return taken
    frame = _deciding_frame()
    if frame is None:
        return taken
    code = frame.f_code
    if frame.f_globals.get("__name__", "").startswith(("os_ken.", "logging")) and code.co_name not in HELPERS:
        return taken
    if code.co_code[frame.f_lasti] == STORE_SUBSCR:
        return taken
    outcome = condition if taken else negation(condition)
    if not condition.variables:
        stored_decisions[findings.user_line(), frame.f_lasti].add(taken)
    elif excuses := condition.variables & _obscure:
        admit(excuses)
    elif outcome not in current.known:
        current.known.add(outcome)
        current.branches.append(Branch(outcome, (code, frame.f_lasti, taken) if tells else None))
    return taken


def unknown(excuse: str) -> Term:
    _obscure.add(excuse)
    return variable(excuse, 64)


def is_obscure(value: object) -> bool:
    return isinstance(value, Term) and not _obscure.isdisjoint(value.variables)


def obscure(sources: list[Term], how: str) -> Term:
    """Stands for the result of something opaque. What was obscure already keeps its first excuse."""
    names = {name for term in sources for name in term.variables}
    current.lost |= names
    return unknown(min(names & _obscure, default="") or
                   f"{findings.user_line()}: the solver cannot see through {how}, so only sample values were tried")


def admit(excuses: Iterable[str]) -> None:
    """The handler decides on something that the solver cannot follow, so the search is not complete."""
    current.is_blind = True
    findings.cuts.update(dict.fromkeys(sorted(excuses)))


def lose(sources: list[Term], how: str) -> None:
    if any(term.variables for term in sources):
        admit(obscure(sources, how).variables)


def explore(run: Callable[[], Outcome], seeds: list[Values],
            solve: Callable[[tuple[Condition, ...], Path], Optional[Values]],
            samples: Callable[[Path], list[Values]] = lambda path: []) -> Iterator[tuple[Path, Outcome]]:
    """Runs once for each path. `samples` may propose more values to try after a run."""
    waiting = deque(seeds)
    tried: set[object] = set()
    ran: set[object] = set()
    while waiting:
        values = waiting.popleft()
        if (inputs := frozenset(values.items())) in ran:
            continue
        if len(ran) == MAX_RUNS:
            findings.cuts[f"a handler has more than {MAX_RUNS} paths, and the rest were not followed"] = None
            return
        if ran and not goes_on():
            findings.cuts["the paths through a handler were not all followed before the search had to end"] = None
            return
        ran.add(inputs)
        path = begin(values)
        yield path, run()
        conditions = tuple(one.condition for one in path.branches)
        earlier: Values = {}
        for name, among, position in path.choices:
            if (key := frozenset([*conditions[:position], *earlier.items(), name])) not in tried:
                tried.add(key)
                solved = {other: value for other, value in values.items() if not other.startswith("choice ")}
                waiting.extend({**solved, **earlier, name: way} for way in range(1, among))
            earlier[name] = values.get(name, 0)
        for position, condition in enumerate(conditions):
            chosen = path.chosen(position)
            tried.add(frozenset([*conditions[:position + 1], *chosen.items()]))
            other_way = (*conditions[:position], negation(condition))
            if (key := frozenset([*other_way, *chosen.items()])) not in tried:
                tried.add(key)
                if (solution := solve(other_way, path)) is not None:
                    waiting.append({**solution, **chosen})
        waiting.extend(samples(path))
