"""Numbers that know their formula. They are real ints and floats, so any code can use them as it would others."""
import math
import operator
from fractions import Fraction
from typing import Any, Callable

from . import paths, terms
from .terms import Condition, Term, Value

MAX_BITS = 512


class Symbolic:
    """A value that depends on the inputs of a run."""

    def terms(self) -> list[Term]:
        raise NotImplementedError

    def plain(self) -> Any:
        raise NotImplementedError

    def age(self) -> None:
        """The run is over: from now on it is a constant."""

    def equals(self, other: object) -> Condition:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        same = self.plain() == (other.plain() if isinstance(other, Symbolic) else other)
        return paths.branch(self.equals(other), bool(same))

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.plain())

    def __deepcopy__(self, memo: object = None) -> "Symbolic":
        return self

    __copy__ = __deepcopy__

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self.plain()), (self.plain(),)


class Number(Symbolic):
    def ratio(self) -> tuple[Value, Value]:
        """Its formula, as a numerator over a denominator that is positive."""
        raise NotImplementedError

    def terms(self) -> list[Term]:
        return [part for part in self.ratio() if isinstance(part, Term)]

    def equals(self, other: object) -> Condition:
        return _is_finite(other) and terms.equal(*_cross(self, other))

    def __bool__(self) -> bool:
        return self != 0

    def __neg__(self) -> Any:
        return _calculate("sub", 0, self)

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return -self if _compare("lt", self, 0) else self

    def __divmod__(self, other: Any) -> Any:
        return _calculate("floordiv", self, other), _calculate("mod", self, other)

    def __floor__(self) -> int:
        return integer(math.floor(self.plain()), terms.arithmetic("floordiv", *self.ratio()))

    def __ceil__(self) -> int:
        floor: int = math.floor(-self)
        return -floor

    def __trunc__(self) -> int:
        return self.__ceil__() if _compare("lt", self, 0, tells=False) else self.__floor__()

    def __round__(self, digits: Any = None) -> Any:
        if digits is None:
            return integer(round(self.plain()), term_of(math.floor(_calculate("add", self, 0.5))))
        return real(round(self.plain(), digits), *self.ratio()) if isinstance(self, Real) else self


class Integer(Number, int):
    term: Value

    def plain(self) -> int:
        return int.__add__(self, 0)

    def ratio(self) -> tuple[Value, Value]:
        return self.term, 1

    def age(self) -> None:
        self.term = terms.stored(self.plain())

    def __invert__(self) -> int:
        return -self - 1  # type: ignore[no-any-return]

    def __trunc__(self) -> int:
        return self


class Real(Number, float):
    """Its formula is exact, and so may differ from the float by a rounding error."""
    over: Value
    under: Value

    def plain(self) -> float:
        return float.__add__(self, 0.0)

    def ratio(self) -> tuple[Value, Value]:
        return self.over, self.under

    def age(self) -> None:
        if self.terms():
            over, self.under = _exact(self.plain())
            self.over = terms.stored(over)


def integer(value: int, term: Value) -> int:
    if not isinstance(term, Term):
        return value
    result = Integer(value)
    result.term = term
    return result


def real(value: float, over: Value, under: Value) -> float:
    result = Real(value)
    result.over, result.under = over, under
    return result


def lifted(value: float) -> float:
    """A float on the left of an operator would take an Integer on the right for a plain int."""
    return real(value, *_exact(value)) if math.isfinite(value) else value


def term_of(value: int) -> Value:
    return value.term if isinstance(value, Integer) else int(value)


def _exact(value: float) -> tuple[int, int]:
    return Fraction(value).limit_denominator(10 ** 12).as_integer_ratio()


def _is_finite(value: object) -> bool:
    return isinstance(value, int) or isinstance(value, float) and math.isfinite(value)


def _ratio(value: Any) -> tuple[Value, Value]:
    if isinstance(value, Number):
        return value.ratio()
    return (int(value), 1) if isinstance(value, int) else _exact(value)


def _plain(value: Any) -> Any:
    return value.plain() if isinstance(value, Symbolic) else value


def _combine(op: str, left: Value, right: Value) -> Value:
    if isinstance(left, int) and isinstance(right, int):
        return getattr(operator, op)(left, right)  # type: ignore[no-any-return]
    if isinstance(left, int) and op in ("add", "mul", "and_", "or_", "xor"):
        left, right = right, left
    return terms.arithmetic(op, left, right)


def _cross(left: Any, right: Any) -> tuple[Value, Value]:
    (a, b), (c, d) = _ratio(left), _ratio(right)
    return (a, c) if b == d else (_combine("mul", a, d), _combine("mul", c, b))


def _compare(op: str, left: Any, right: Any, tells: bool = True) -> Any:
    if not isinstance(right, (int, float)):
        return NotImplemented
    result = getattr(operator, op)(_plain(left), _plain(right))
    if not _is_finite(right):
        return result
    a, b = _cross(left, right)
    strict = terms.less(a, b) if op in ("lt", "ge") else terms.less(b, a)
    return paths.branch(strict if op in ("lt", "gt") else terms.negation(strict), result, tells)


def _calculate(op: str, left: Any, right: Any) -> Any:
    if not isinstance(left, (int, float)) or not isinstance(right, (int, float)):
        return NotImplemented
    if op in ("truediv", "floordiv", "mod") and isinstance(right, Number):
        bool(right)  # so that the division by zero is tried
    result = getattr(operator, op)(_plain(left), _plain(right))
    formula = _formula(op, left, right) if all(map(_is_finite, (left, right, result))) else None
    if formula is None or max(map(terms.bits_of, formula)) > MAX_BITS:
        sources = [term for side in (left, right) if isinstance(side, Number) for term in side.terms()]
        if not _is_finite(result) or not any(term.variables for term in sources):
            return result
        formula = paths.obscure(sources, "this arithmetic"), 1
    return integer(result, formula[0]) if isinstance(result, int) else real(result, *formula)


def _formula(op: str, left: Any, right: Any) -> Any:
    (a, b), (c, d) = _ratio(left), _ratio(right)
    if op == "pow":
        if not isinstance(c, int) or d != 1 or not 0 < c <= 4:
            return None
        return (a, b) if c == 1 else _formula("mul", left, _calculate("pow", left, c - 1))
    if op in ("lshift", "rshift") and isinstance(c, Term):
        # One path for each amount.
        paths.branch(terms.equal(c, _plain(right)), True, tells=False)
        c = _plain(right)
    if isinstance(left, int) and isinstance(right, int) and op != "truediv":
        return _combine(op, a, c), 1
    if op == "mul":
        return _combine(op, a, c), _combine(op, b, d)
    over, under = _cross(left, right)
    if op in ("add", "sub", "mod"):
        return _combine(op, over, under), b if b == d else _combine("mul", b, d)
    if op == "floordiv":
        return _combine(op, over, under), 1
    if paths.branch(terms.less(c, 0), _plain(right) < 0, tells=False):
        return _combine("sub", 0, over), _combine("sub", 0, under)
    return over, under


def _method(function: Callable[[str, Any, Any], Any], op: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Number, other: Any, modulus: Any = None) -> Any:
        if modulus is not None:
            return integer(pow(self.plain(), _plain(other), _plain(modulus)), paths.obscure(self.terms(), "pow()"))
        return function(op, other, self) if reflected else function(op, self, other)
    return method


for _op in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "lshift", "rshift", "and_", "or_", "xor"):
    setattr(Number, f"__{_op.rstrip('_')}__", _method(_calculate, _op))
    setattr(Number, f"__r{_op.rstrip('_')}__", _method(_calculate, _op, reflected=True))
for _op in ("lt", "le", "gt", "ge"):
    setattr(Number, f"__{_op}__", _method(_compare, _op))
