"""What becomes of symbolic arguments when the user's code calls a library: a model, or else a blurred result."""
import functools
import re
import struct
import sys
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any

from . import findings, formatting, hooks, paths
from .blur import blurred, plain, terms_in
from .models import MODELS, STRUCT, Copy
from .numbers import Symbolic
from .strings import Text, concatenated, joined

FOLLOWED = (type, FunctionType, MethodType, BuiltinFunctionType)
# These look at the frame of their caller.
FRAME_READERS = {"locals", "globals", "vars", "dir", "eval", "exec", "_getframe"}
# These only keep, compare or add up their arguments, which symbolic values see for themselves.
CLEAR_PACKAGES = {"os_ken", __package__, "logging", "collections", "copy", "dataclasses", "enum", "functools",
                  "itertools", "random", "typing", "array", "types", "_collections", "_bisect", "_heapq", "_operator"}
CLEAR_BUILTINS = {"id", "isinstance", "callable", "hasattr", "getattr", "setattr", "next", "min", "max", "sum",
                  "any", "all", "sorted", "abs", "round", "divmod", "pow", "floor", "ceil", "trunc", "isdigit", "print",
                  "write"}
SET_TESTS = {"isdisjoint", "intersection", "difference", "issubset", "issuperset"}
KEYED = {"get", "pop", "setdefault", "remove", "discard"}
# Numbers and text for os-ken to send, which are decisions though nothing tests them.
STEERING = {"OFPActionOutput", "OFPActionGroup"}
MAX_STEERED = 16


def _is_clear(function: Any) -> bool:
    module = getattr(function, "__module__", None) or ""
    if module.partition(".")[0] in CLEAR_PACKAGES or hasattr(sys.modules.get(module), findings.USER_MARK):
        return True
    if isinstance(function, type):
        return module == "builtins" and function not in MODELS and function is not memoryview
    return module.startswith("namedtuple_")


def _modelled(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    owner, name = getattr(function, "__self__", None), function.__name__
    if isinstance(owner, struct.Struct) and name in STRUCT:
        return STRUCT[name](owner.format, *arguments, **options)
    if isinstance(owner, str) and name == "join":
        return joined(owner, arguments[0])
    if isinstance(owner, bytes) and name == "join" and not owner:
        return concatenated(arguments[0])
    if isinstance(owner, str) and name == "format":
        return formatting.braces(owner, *arguments, **options)
    if function is format:
        return formatting.field(arguments[0], 0, "".join(arguments[1:]))
    kinds, model = MODELS.get(function, ((), None))
    return model(*arguments, **options) if model and arguments and isinstance(arguments[0], kinds) else None


def _note_decisions(function: Any, arguments: tuple[Any, ...]) -> bool:
    """Returns whether that covers all that the call depends on."""
    owner, name = getattr(function, "__self__", None), function.__name__
    if isinstance(owner, (dict, set)) and name in KEYED and arguments:
        hooks.pick(arguments[0], owner)
    elif isinstance(owner, (set, frozenset)) and name in SET_TESTS:
        for other in arguments:
            hooks.note_overlap(owner, other)
    elif function in (getattr, hasattr) and len(arguments) > 1 and isinstance(arguments[1], Text):
        hooks.pick(arguments[1], dir(arguments[0]))
    elif function is len and arguments:
        return not (isinstance(arguments[0], Text) and arguments[0].varies_in_length())
    is_container = isinstance(owner, (dict, set, frozenset, list, tuple)) or type(owner).__name__ == "deque"
    return is_container or isinstance(function, BuiltinFunctionType) and name in CLEAR_BUILTINS


def _call(function: Any, is_used: bool, /, *arguments: Any, **options: Any) -> Any:
    owner, name = getattr(function, "__self__", None), function.__name__
    if isinstance(owner, (str, bytes)) and name == "join":
        arguments = tuple(map(list, arguments))
    if _note_decisions(function, arguments):
        return function(*arguments, **options)
    given = [one.original() if isinstance(one, Copy) else one for one in (owner, *arguments, *options.values())]
    sources = terms_in(given)
    # A call whose result is dropped keeps its arguments for later, unless it digests them.
    if not sources or not is_used and not hasattr(owner, "digest"):
        return function(*arguments, **options)
    # It goes first for its errors; and a parser in Python would take a path for every digit of an address.
    result = function(*map(plain, arguments), **options)
    exact = _modelled(function, arguments, options)
    if exact is not None:
        return exact
    return blurred(result, sources, "a regular expression" if isinstance(owner, re.Pattern) else f"{name}()")


def _steer(action: Any, *arguments: Any, **options: Any) -> Any:
    for target in (*arguments, *options.values())[:1]:
        hooks.pick(target, range(MAX_STEERED))
        paths.current.note_index(plain(target))
    return action(*arguments, **options)


def _type_of(*arguments: Any, **options: Any) -> Any:
    if len(arguments) == 1 and isinstance(arguments[0], (Symbolic, Copy)):
        return bytearray if isinstance(arguments[0], Copy) else type(arguments[0].plain())
    return type(*arguments, **options)


def callee(function: Any, is_used: bool = True) -> Any:
    if not paths.current.is_symbolic or not issubclass(type(function), FOLLOWED):
        return function
    name = getattr(function, "__name__", "")
    if function is print and paths.current.frame:
        return lambda *values, **options: None  # printing a packet is slow, and looks at all of it
    if function is type:
        return _type_of
    if function is map:
        return lambda each, *values: map(callee(each), *values)
    if name in STEERING:
        return functools.partial(_steer, function)
    paths.current.sees_layout |= name == "parser"
    if not name or name in FRAME_READERS or _is_clear(function):
        return function
    return functools.partial(_call, function, is_used)
