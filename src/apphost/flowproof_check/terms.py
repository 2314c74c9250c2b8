"""Formulas over Python's unbounded integers. Equal formulas are one object, so they hash and compare quickly."""
from typing import Any, Iterable, Union


class Term:
    __slots__ = ("op", "args", "bits", "variables", "is_stored")
    op: str
    args: tuple[Any, ...]
    bits: int  # its value lies in [-2**bits, 2**bits); 0 for a condition
    variables: frozenset[str]
    is_stored: bool  # part of it is an input of an earlier step, which the application kept


Value = Union[Term, int]
Condition = Union[Term, bool]

_known: dict[tuple[Any, ...], Term] = {}


def _make(op: str, bits: int, *args: Any) -> Term:
    term = _known.get((op, args))
    if term is None:
        term = _known[op, args] = Term()
        parts = [arg for arg in args if isinstance(arg, Term)]
        term.op, term.args, term.bits = op, args, bits
        term.variables = frozenset(args[:1]) if op == "variable" else frozenset().union(*(p.variables for p in parts))
        term.is_stored = op == "stored" or any(part.is_stored for part in parts)
    return term


def bits_of(value: Value) -> int:
    return value.bits if isinstance(value, Term) else value.bit_length()


def variable(name: str, bits: int) -> Term:
    """It is never negative."""
    return _make("variable", bits, name, bits)


def stored(value: int) -> Term:
    return _make("stored", value.bit_length(), value)


def arithmetic(op: str, left: Value, right: Value) -> Value:
    """`op` is named as in the module operator. A shift is by a constant."""
    if right == 0 and op in ("add", "sub", "lshift", "rshift", "or_") or right == 1 and op in ("mul", "floordiv"):
        return left
    if op == "lshift":
        assert isinstance(right, int)
        bits = bits_of(left) + right
    elif op == "mul":
        bits = bits_of(left) + bits_of(right) + 1
    elif op == "mod" or op == "and_" and isinstance(right, int) and right >= 0:
        bits = bits_of(right)
    else:
        bits = max(bits_of(left), bits_of(right)) + (op in ("add", "sub", "floordiv"))
    return _make(op, bits, left, right)


def digit(value: Value, base: int, position: int) -> Value:
    """Counting from the lowest."""
    return _make("digit", (base - 1).bit_length(), value, base, position)


def from_digits(digits: list[Value], base: int) -> Value:
    first = digits[0]
    if isinstance(first, Term) and first.op == "digit" and isinstance(whole := first.args[0], Term):
        wanted = [digit(whole, base, position) for position in reversed(range(len(digits)))]
        if digits == wanted and whole.op == "variable" and 2 ** whole.bits <= base ** len(digits):
            return whole
    total = first
    for one in digits[1:]:
        if isinstance(total, int) and isinstance(one, int):
            total = total * base + one
        else:
            total = arithmetic("add", total * base if isinstance(total, int) else arithmetic("mul", total, base), one)
    return total


def equal(left: Value, right: Value) -> Condition:
    if left is right or not isinstance(left, Term) and not isinstance(right, Term):
        return left == right
    return _make("eq", 0, left, right)


def less(left: Value, right: Value) -> Condition:
    if isinstance(left, int) and isinstance(right, int):
        return left < right
    return _make("lt", 0, left, right)


def negation(condition: Condition) -> Condition:
    if not isinstance(condition, Term):
        return not condition
    inner: Term = condition.args[0]
    return inner if condition.op == "not" else _make("not", 0, condition)


def all_of(conditions: Iterable[Condition]) -> Condition:
    kept = [condition for condition in conditions if condition is not True]
    if False in kept or not kept:
        return not kept
    return kept[0] if len(kept) == 1 else _make("all", 0, *kept)


def any_of(conditions: Iterable[Condition]) -> Condition:
    return negation(all_of(map(negation, conditions)))


def implies(premise: Condition, conclusion: Condition) -> Condition:
    return any_of([negation(premise), conclusion])


def within(value: Value, first: int, stop: int) -> Condition:
    return all_of([negation(less(value, first)), less(value, stop)])
