"""Saves, restores and hashes everything that some Python objects can reach.

Objects are restored in place and so keep their identity: bound methods, closures and sleeping threads still refer to
the right ones afterwards. An object whose insides cannot be seen is an error.
"""
import array
import collections
import csv
import datetime
import decimal
import enum
import functools
import gc
import hashlib
import io
import logging
import operator
import re
import struct
import sys
import types
import weakref
from typing import Any, Callable, NamedTuple

from _flowproof import Error

from .findings import USER_MARK
from .numbers import Symbolic

IMMUTABLE_TYPE, HEAP_TYPE = 1 << 8, 1 << 9
ATOMS = {type(None), bool, int, float, str, bytes}
SPELLED = (range, complex, slice, decimal.Decimal, datetime.date, datetime.time, datetime.timedelta, datetime.timezone,
           re.Pattern, enum.Enum, operator.itemgetter, operator.attrgetter, type(...), type(NotImplemented),
           types.GenericAlias, types.UnionType, logging.Logger)
# What Python itself keeps in modules and classes.
BOOKKEEPING = {"__builtins__", "__spec__", "__loader__", "__doc__", "__annotations__", "__dict__", "__weakref__",
               "__dataclass_fields__", "__dataclass_params__", "__orig_bases__", "__warningregistry__", "_abc_impl",
               "__slotnames__"}
MISSING = object()


class Stateless:
    """Whatever it holds is no part of the state; two are the same if their `label` is."""
    label = ""


UNCHANGING = (types.CodeType, types.MemberDescriptorType, types.GetSetDescriptorType,
              types.MethodDescriptorType, types.WrapperDescriptorType, logging.Handler, logging.Formatter,
              struct.Struct, functools.cached_property,
              type(collections.namedtuple("Pair", "first").first))  # type: ignore[attr-defined]


class Uncapturable(Exception):
    def __init__(self, value: object) -> None:
        self.kind = f"{type(value).__module__}.{type(value).__qualname__}".removeprefix("builtins.")
        self.way: list[str] = []  # from the inside out


class Snapshot(NamedTuple):
    key: bytes
    contents: list[tuple[Callable[[Any, Any], None], Any, Any]]
    symbolic: list[Symbolic]

    def restore(self) -> None:
        for put_back, target, saved in self.contents:
            put_back(target, saved)


def capture(roots: dict[str, object]) -> Snapshot:
    """Raises Error, with the names that lead to what cannot be captured."""
    walk = Walk()
    try:
        walk.namespace(roots)
    except Uncapturable as error:
        way = "".join(reversed(error.way)).lstrip(".")
        raise Error(f"the state cannot be captured: {way} is a {error.kind}") from None
    except RecursionError:
        raise Error("the state cannot be captured: its objects are nested too deeply") from None
    return Snapshot(walk.digest(), walk.contents, walk.symbolic)


def _put_dict(target: dict[Any, Any], saved: dict[Any, Any]) -> None:
    dict.clear(target)
    dict.update(target, saved)


def _put_ordered(target: Any, saved: list[tuple[Any, Any]]) -> None:
    collections.OrderedDict.clear(target)
    for key, value in saved:
        collections.OrderedDict.__setitem__(target, key, value)


def _put_sequence(base: Any, target: Any, saved: Any) -> None:
    if base is array.array:
        del target[:]
    else:
        base.clear(target)
    (base.update if base is set else base.extend)(target, saved)


def _put_slot(target: object, saved: tuple[Any, object]) -> None:
    slot, value = saved
    if value is not MISSING:
        slot.__set__(target, value)
    elif _read_slot(slot, target) is not MISSING:
        slot.__delete__(target)


def _read_slot(slot: Any, target: object) -> object:
    try:
        return slot.__get__(target)
    except (AttributeError, ValueError):
        return MISSING


def _put_class(target: type, saved: dict[str, object]) -> None:
    for name in vars(target).keys() - saved.keys():
        delattr(target, name)
    for name, value in saved.items():
        if vars(target).get(name, MISSING) is not value:
            setattr(target, name, value)


def _is_native(kind: type) -> bool:
    made_in_c = isinstance(vars(kind).get("__new__"), types.BuiltinFunctionType)
    return made_in_c or kind.__flags__ & (HEAP_TYPE | IMMUTABLE_TYPE) != HEAP_TYPE


def _is_users(value: Any) -> bool:
    return hasattr(sys.modules.get(value.__module__), USER_MARK)


def _without_special(namespace: Any) -> dict[str, object]:
    return {name: value for name, value in namespace.items() if name not in BOOKKEEPING}


class Walk:
    def __init__(self) -> None:
        self.tokens: list[object] = []
        self.seen: dict[int, int] = {}
        self.contents: list[tuple[Callable[[Any, Any], None], Any, Any]] = []
        self.symbolic: list[Symbolic] = []

    def digest(self) -> bytes:
        return hashlib.blake2b(ascii(self.tokens).encode(), digest_size=16).digest()

    def visit(self, value: Any) -> None:
        kind: Any = type(value)
        if kind in ATOMS:
            self.tokens.append(value)
        else:
            _visitor(kind)(self, value)

    def is_new(self, value: object) -> bool:
        """Objects are numbered as they are met, so two states are equal only if they share objects alike."""
        number = self.seen.get(id(value))
        if number is None:
            self.seen[id(value)] = len(self.seen)
        else:
            self.tokens.append(("again", number))
        return number is None

    def namespace(self, names: dict[str, Any]) -> None:
        tokens = self.tokens
        tokens.append((len(names),))
        for name in sorted(names):
            value = names[name]
            tokens.append(name)
            try:
                self.visit(value)
            except Uncapturable as error:
                error.way.append(f".{name}")
                raise

    def items(self, values: Any) -> None:
        self.tokens.append((len(values),))
        for value in values:
            self.visit(value)

    def mapping(self, value: Any) -> None:
        if isinstance(value, collections.OrderedDict):
            pairs = list(collections.OrderedDict.items(value))
            self.contents.append((_put_ordered, value, pairs))
        else:
            pairs = list(dict.items(value))
            self.contents.append((_put_dict, value, dict.copy(value) if type(value) is dict else dict(pairs)))
        if isinstance(value, collections.defaultdict):
            self.visit(value.default_factory)
        self.tokens.append((len(pairs),))
        for key, item in pairs:
            self.visit(key)
            try:
                self.visit(item)
            except Uncapturable as error:
                error.way.append(f"[{key!r}]")
                raise

    def sequence(self, value: Any, base: Any) -> None:
        saved = list(base.__iter__(value))
        self.contents.append((functools.partial(_put_sequence, base), value, saved))
        if base is set:
            saved.sort(key=self.order_of)
        self.tokens.append(getattr(value, "maxlen", None))
        self.items(saved)

    def order_of(self, value: object) -> bytes:
        if type(value) in ATOMS:
            return ascii(value).encode()
        alone = Walk()
        alone.seen = self.seen.copy()
        alone.visit(value)
        return alone.digest()

    def attributes(self, value: object, slots: list[Any]) -> None:
        if type(value).__dictoffset__:
            names = object.__getattribute__(value, "__dict__")
            self.contents.append((_put_dict, names, names.copy()))
            self.namespace(names)
        for slot in slots:
            held = _read_slot(slot, value)
            self.contents.append((_put_slot, value, (slot, held)))
            self.namespace({} if held is MISSING else {slot.__name__: held})

    def module(self, value: types.ModuleType) -> None:
        self.tokens.append(value.__name__)
        if hasattr(value, USER_MARK) and self.is_new(value):
            self.contents.append((_put_dict, vars(value), vars(value).copy()))
            self.namespace(_without_special(vars(value)))

    def kind(self, value: Any) -> None:
        self.tokens.append((value.__module__, value.__qualname__))
        if _is_users(value) and not issubclass(value, enum.Enum) and self.is_new(value):
            self.contents.append((_put_class, value, dict(vars(value))))
            self.namespace(_without_special(vars(value)))
            self.items(value.__bases__)

    def function(self, value: Any) -> None:
        code = value.__code__
        self.tokens.append((code.co_qualname, code.co_firstlineno))
        if USER_MARK not in value.__globals__:
            if "<locals>" not in value.__qualname__ and not _is_users(value) or "__" in value.__name__:
                return
        if not self.is_new(value):
            return
        names = vars(value)
        self.contents.append((_put_dict, names, names.copy()))
        if names or value.__defaults__ or value.__kwdefaults__:
            self.namespace({**names, "callers": None, "defaults": (value.__defaults__, value.__kwdefaults__)})
        for name, cell in zip(code.co_freevars, value.__closure__ or ()):
            if self.is_new(cell):
                held = _read_slot(types.CellType.cell_contents, cell)
                self.contents.append((_put_slot, cell, (types.CellType.cell_contents, held)))
                self.namespace({} if held is MISSING else {name: held})


def _parts(*names: str) -> Callable[[Walk, Any], None]:
    return lambda walk, value: walk.items([getattr(value, name) for name in names])


def _symbolic(walk: Walk, value: Symbolic) -> None:
    walk.symbolic.append(value)
    walk.tokens.append(value.plain())


def _refuse(walk: Walk, value: object) -> None:
    if value not in (sys.stdout, sys.stderr):
        raise Uncapturable(value)


def _view(walk: Walk, value: object) -> None:
    walk.items([type(value).__name__, *gc.get_referents(value)])


SPECIAL: dict[type, Callable[[Walk, Any], None]] = {
    tuple: Walk.items,
    types.FunctionType: Walk.function,
    types.MethodType: _parts("__func__", "__self__"),
    types.BuiltinFunctionType: _parts("__qualname__", "__self__"),
    property: _parts("fget", "fset"),
    staticmethod: _parts("__func__"),
    classmethod: _parts("__func__"),
    functools.partial: _parts("func", "args", "keywords"),
    weakref.ref: lambda walk, value: walk.visit(value()),
    types.MappingProxyType: _view,
    type(csv.writer(io.StringIO())): lambda walk, value: walk.tokens.append(("writer",)),
    **{type(view({})): _view for view in (dict.keys, dict.values, dict.items)},
}
INSIDES: dict[type, Callable[[Walk, Any], None]] = {
    object: lambda walk, value: None,
    types.SimpleNamespace: lambda walk, value: None,
    dict: Walk.mapping,
    collections.OrderedDict: Walk.mapping,
    collections.defaultdict: Walk.mapping,
    tuple: Walk.items,
    frozenset: lambda walk, value: walk.items(sorted(value, key=walk.order_of)),
    **{base: functools.partial(Walk.sequence, base=base)
       for base in (list, set, collections.deque, bytearray, array.array)},
    **{base: lambda walk, value: walk.tokens.append(repr(value)) for base in (int, float, str, bytes)},
}


@functools.cache
def _visitor(kind: type) -> Callable[[Walk, Any], None]:
    if kind in SPECIAL:
        return SPECIAL[kind]
    if issubclass(kind, Symbolic):
        return _symbolic
    if issubclass(kind, type):
        return Walk.kind
    if issubclass(kind, types.ModuleType):
        return Walk.module
    if issubclass(kind, SPELLED) or kind.__module__ in ("typing", "__future__"):
        return lambda walk, value: walk.tokens.append((repr(value),))
    if issubclass(kind, Stateless):
        return lambda walk, value: walk.tokens.append((kind.__name__, value.label))
    if issubclass(kind, UNCHANGING) or kind.__module__.startswith("oslo_config"):
        return lambda walk, value: walk.tokens.append((kind.__name__,))
    base = next(one for one in kind.__mro__ if _is_native(one))
    if issubclass(kind, BaseException):
        inside = _parts("args")
    elif issubclass(base, tuple):
        inside = Walk.items
    elif base in INSIDES:
        inside = INSIDES[base]
    else:
        return _refuse
    slots = [slot for one in kind.__mro__ if not _is_native(one)
             for slot in vars(one).values() if isinstance(slot, types.MemberDescriptorType)]
    is_plain, is_value = kind is base and not kind.__dictoffset__, issubclass(kind, (tuple, frozenset))

    def visit(walk: Walk, value: object) -> None:
        if not is_value and not walk.is_new(value):
            return
        if is_plain:
            walk.tokens.append((kind.__name__,))
        else:
            walk.kind(kind)
            walk.attributes(value, slots)
        inside(walk, value)
    return visit
