"""Terms as bit vectors for Z3, each wide enough that nothing wraps around."""
import functools
import operator
from typing import Any, Optional

from . import findings
from .terms import Condition, Term, Value, all_of, bits_of

# Each is some conditions, the most welcome first.
Wishes = tuple[tuple[Condition, ...], ...]

# In Z3's own units of work and not in seconds, so that a loaded machine gives the same answers.
EFFORT = 20_000_000


@functools.cache
def _z3() -> Any:
    """Loading it takes longer than many a whole search."""
    import z3
    return z3


def _sized(value: Value, width: int) -> Any:
    z3 = _z3()
    if not isinstance(value, Term):
        return z3.BitVecVal(int(value), width)
    vector = _translated(value)
    spare = width - vector.size()
    return z3.SignExt(spare, vector) if spare >= 0 else z3.Extract(width - 1, 0, vector)


@functools.cache
def _translated(term: Term) -> Any:
    z3 = _z3()
    if term.op == "variable":
        return z3.ZeroExt(1, z3.BitVec(*term.args))
    if term.op == "stored":
        return _sized(term.args[0], term.bits + 1)
    if term.op == "not":
        return z3.Not(_translated(term.args[0]))
    if term.op == "all":
        return z3.And(*map(_translated, term.args))
    width = max(term.bits, *map(bits_of, term.args)) + 2
    left, right = (_sized(arg, width) for arg in term.args[:2])
    if term.op in ("eq", "lt"):
        return getattr(operator, term.op)(left, right)
    if term.op == "digit":
        _, base, position = term.args
        if base == 10:
            result = z3.URem(z3.UDiv(left, z3.BitVecVal(base ** position, width)), right)
        else:
            result = (left >> min(term.bits * position, width - 1)) & (base - 1)
    elif term.op == "floordiv":
        result = (left - left % right) / right
    else:
        result = getattr(operator, term.op)(left, right)
    return z3.Extract(term.bits, 0, result)


def _formula(condition: Condition) -> Any:
    return _translated(condition) if isinstance(condition, Term) else _z3().BoolVal(condition)


def _grant(solver: Any, wishes: Wishes) -> None:
    """Most wishes can be granted together, so it halves the list only where they cannot."""
    z3 = _z3()
    ways = wishes[0] if len(wishes) == 1 else [all_of(wish[0] for wish in wishes)]
    for way in map(_formula, ways):
        if solver.check(way) == z3.sat:
            solver.add(way)
            return
    if len(wishes) > 1:
        _grant(solver, wishes[:len(wishes) // 2])
        _grant(solver, wishes[len(wishes) // 2:])


@functools.cache
def solve(conditions: tuple[Condition, ...], wishes: Wishes) -> Optional[dict[str, int]]:
    """Values that meet the conditions; and of each wish in turn, the first way that is still possible."""
    z3 = _z3()
    solver = z3.SimpleSolver()
    solver.set("rlimit", EFFORT)
    solver.add(_formula(all_of(conditions)))
    verdict = solver.check()
    if verdict == z3.sat:
        _grant(solver, wishes)
        verdict = solver.check()
    if verdict == z3.unknown:
        findings.cuts["the solver gave up on a condition in a handler, so a path may be missing"] = None
    if verdict != z3.sat:
        return None
    model = solver.model()
    return {name.name(): model[name].as_long() for name in model.decls() if z3.is_bv_sort(name.range())}
