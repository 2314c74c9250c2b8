"""Python's three ways to format, done one value at a time so that a symbolic value is still there in the text."""
import re
import string
from typing import Any, Callable

from . import paths
from .blur import blurred, plain, terms_in
from .models import to_text
from .numbers import Integer
from .strings import Text, digits, joined, text_of

CONVERTERS: dict[int, Callable[[object], str]] = {ord("s"): str, ord("r"): repr, ord("a"): ascii}
PERCENT = re.compile(r"(%[-+ #0]*\d*(?:\.\d+)?[a-zA-Z%])")


def _kept(value: Any, layout: str, text: str) -> Any:
    """`text` is the value in that layout."""
    if not (sources := terms_in(value)):
        return text
    exact = to_text(value) if layout in ("", "s", "d") else None
    if isinstance(value, Integer) and (padded := re.fullmatch(r"(0\d+)?([dxX])", layout)) and value.plain() >= 0:
        spelled = text_of(digits(value, 10 if padded[2] == "d" else 16, int(padded[1] or 1)))
        exact = exact or (spelled.upper() if padded[2] == "X" else spelled)
    return exact if plain(exact) == plain(text) else blurred(plain(text), sources, "this formatting")


def field(value: object, conversion: int, layout: str) -> Any:
    """One {value!conversion:layout} of an f-string."""
    text = format(CONVERTERS[conversion](value) if conversion in CONVERTERS else value, layout)
    return _kept(value, layout, text) if paths.current.is_symbolic else text


def interpolate(*parts: str) -> str:
    """An f-string."""
    return joined("", parts) if any(isinstance(part, Text) for part in parts) else "".join(parts)


def percent(template: str, given: Any) -> Any:
    result = template % given
    values = list(given.values() if isinstance(given, dict) else given if isinstance(given, tuple) else [given])
    if not (sources := terms_in(values)):
        return result
    parts = PERCENT.split(template)
    if isinstance(given, dict) or any("%" in part for part in parts[::2]):
        return blurred(plain(result), sources, "this formatting")
    for index in range(1, len(parts), 2):
        value = () if parts[index] == "%%" else (values.pop(0),)
        parts[index] = _kept(value[0], parts[index][1:], parts[index] % value) if value else "%"
    return interpolate(*parts)


def braces(template: str, *values: Any, **named: Any) -> Any:
    """As str.format, or None if a layout has fields of its own."""
    formatter, parts, count = string.Formatter(), [], 0
    for literal, name, layout, conversion in formatter.parse(template):
        parts.append(literal)
        if name is None:
            continue
        if "{" in (layout or ""):
            return None
        if name[:1] in ("", ".", "["):
            name, count = f"{count}{name}", count + 1
        parts.append(field(formatter.get_field(name, values, named)[0], ord(conversion or "-"), layout or ""))
    return interpolate(*parts)
