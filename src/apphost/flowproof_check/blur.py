"""Values that depend on the inputs in a way that the solver cannot follow.

Such a value does no harm in a log or a message. Only a decision on it leaves the search incomplete.
"""
import dataclasses
import ipaddress
from typing import Any, Hashable

import netaddr

from . import paths
from .numbers import Symbolic, integer, real
from .strings import Piece, octets, text_of
from .terms import Term

# Libraries' objects that may hold a symbolic number, and in which attribute.
HOLDERS = {ipaddress.IPv4Address: "_ip", ipaddress.IPv4Interface: "_ip", ipaddress.IPv4Network: "network_address",
           netaddr.IPAddress: "_value", netaddr.IPNetwork: "_value", netaddr.EUI: "_value"}


def terms_in(value: Any) -> list[Term]:
    if isinstance(value, Symbolic):
        return value.terms()
    if isinstance(value, (tuple, list, frozenset)):
        return [term for item in value for term in terms_in(item)]
    if type(value) in HOLDERS:
        return terms_in(getattr(value, HOLDERS[type(value)]))
    if hasattr(type(value), "__dataclass_fields__") and isinstance(value, Hashable):
        parts = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        return terms_in([part for part in parts if isinstance(part, Symbolic)])
    return []


def plain(value: Any) -> Any:
    if isinstance(value, Symbolic):
        return value.plain()
    return tuple(map(plain, value)) if type(value) is tuple else value


def can_blur(value: object) -> bool:
    return type(value) in (int, float) or type(value) in (str, bytes) and bool(value)


def marked(value: Any, unknown: Term) -> Any:
    if isinstance(value, str):
        return text_of(Piece(character, unknown, character) for character in value)
    if isinstance(value, bytes):
        return octets(value, [unknown] * len(value))
    return integer(value, unknown) if isinstance(value, int) else real(value, unknown, 1)


def blurred(value: Any, sources: list[Term], how: str) -> Any:
    """The result of something opaque. One that cannot carry a mark is taken to be decided on."""
    if not any(term.variables for term in sources):
        return value
    if can_blur(value):
        return marked(value, paths.obscure(sources, how))
    paths.lose(sources, how)
    return value
