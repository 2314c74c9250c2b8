"""What instrumented code calls in place of operators, so that symbolic values survive them."""
import sys
from collections import abc, deque
from types import ModuleType
from typing import Any, Iterable

import netaddr

from . import findings, paths, terms
from .blur import plain, terms_in
from .formatting import percent
from .models import MODELS, Copy
from .numbers import Integer, Symbolic, lifted
from .strings import Text
from .terms import Condition

LISTINGS = (dict, set, frozenset, list, tuple, deque, abc.KeysView, abc.ValuesView, abc.Mapping)


def _equal(key: object, other: object) -> Condition:
    if isinstance(key, Symbolic):
        return key.equals(other)
    if isinstance(other, Symbolic):
        return other.equals(key)
    if isinstance(key, tuple) and isinstance(other, tuple):
        return len(key) == len(other) and terms.all_of(map(_equal, key, other))
    if isinstance(key, frozenset) and isinstance(other, frozenset):
        return terms.all_of(terms.any_of(_equal(one, twin) for twin in theirs)
                            for ours, theirs in ((key, other), (other, key)) for one in ours)
    return bool(key == other)


def pick(key: object, keys: Iterable[object]) -> None:
    """One path for each key that it could be, and one for none."""
    if terms_in(key):
        for other in keys:
            if paths.branch(_equal(key, other), plain(key) == plain(other)):
                return


def contains(key: object, container: Any) -> bool:
    if not paths.current.is_symbolic:
        return key in container
    if isinstance(container, Copy):
        container = container.original()
    if not terms_in(key) or isinstance(container, Symbolic):
        return key in container
    if isinstance(container, range) and isinstance(key, Integer):
        rising = container if container.step > 0 else container[::-1]
        return rising.start <= key < rising.stop and (rising.step == 1 or (key - rising.start) % rising.step == 0)
    if isinstance(container, LISTINGS):
        found = any(plain(key) == plain(other) for other in container)
        return paths.branch(terms.any_of(_equal(key, other) for other in container), found)
    if isinstance(container, (netaddr.IPNetwork, netaddr.IPRange, netaddr.IPSet)):
        address = MODELS[netaddr.IPNetwork][1](key) if isinstance(key, Text) else key
        blocks = container.iter_cidrs() if isinstance(container, netaddr.IPSet) else [container]
        if address is not None:
            return any(address in block for block in blocks)
    elif not isinstance(key, Symbolic) or hasattr(sys.modules.get(type(container).__module__), findings.USER_MARK):
        return key in container
    paths.lose(terms_in(key), f"a search in a {type(container).__name__}")
    return plain(key) in container


def note_overlap(one: Any, other: Any) -> None:
    """Sets find their common members by hash, which no symbolic value would notice."""
    if isinstance(one, LISTINGS) and isinstance(other, LISTINGS):
        for members, container in ((one, other), (other, one)):
            for member in members:
                contains(member, container)


def conjunction(left: Any, right: Any) -> Any:
    if paths.current.is_symbolic:
        note_overlap(left, right)
    return left & right


def ordered(value: object) -> object:
    """An operand of <, <=, > or >=."""
    if isinstance(value, Text):
        paths.lose(value.terms(), "the order of strings")
    return left_operand(value)


class Keyed:
    """Stands for a container while it is subscripted."""

    def __init__(self, container: Any) -> None:
        self.container = container

    def _consider(self, key: object) -> None:
        if isinstance(self.container, dict):
            pick(key, self.container)
        elif isinstance(key, Integer):
            pick(key, range(len(self.container)))
        if not isinstance(self.container, dict) or isinstance(key, int) and plain(key) in self.container:
            paths.current.note_index(plain(key))

    def __getitem__(self, key: object) -> Any:
        self._consider(key)
        return self.container[key]

    def __setitem__(self, key: object, value: object) -> None:
        self.container[key] = value

    def __delitem__(self, key: object) -> None:
        self._consider(key)
        del self.container[key]


def keyed(container: object) -> object:
    return Keyed(container) if paths.current.is_symbolic and isinstance(container, (dict, list, tuple)) else container


def left_operand(value: object) -> object:
    return lifted(value) if paths.current.is_symbolic and type(value) is float else value


def modulo(left: Any, right: Any) -> Any:
    return percent(left, right) if paths.current.is_symbolic and type(left) is str else left_operand(left) % right


def owned(target: object) -> object:
    """What an attribute is about to be set on."""
    module = target if isinstance(target, ModuleType) else None
    if isinstance(target, type):
        module = sys.modules.get(target.__module__)
    if module is not None and not hasattr(module, findings.USER_MARK):
        findings.refuse(f"state that is kept on {getattr(target, '__name__')}, a library's, cannot be captured")
    return target
