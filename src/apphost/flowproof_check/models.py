"""Libraries' functions on addresses, numbers and bytes, done again so that the result keeps its formula."""
import binascii
import ipaddress
import re
import socket
import struct
from typing import Any, Callable, Iterable, Iterator

import netaddr

from .blur import HOLDERS, plain
from .numbers import Integer, Number, real
from .strings import Octets, Text, concatenated, decimal, digits, joined, packed, pieces_of, text_of

UNSIGNED = "BHILQ"


def _fields(layout: str) -> Iterator[tuple[str, slice, int]]:
    """Of each value in a struct: its code, where it lies, and -1 if it is little-endian."""
    done = order = layout[0] if layout[0] in "!<>=@" else "@"
    for count, code in re.findall(r"(\d*)([a-zA-Z?])", layout):
        for item in [count + code] if code in "sxp" else [code] * int(count or 1):
            done += item
            end = struct.calcsize(done)
            if code != "x":
                yield code, slice(end - struct.calcsize(order + item), end), 1 if order in "!>" else -1


def unpack_from(layout: Any, data: Any, offset: int = 0) -> tuple[Any, ...]:
    values = list(struct.unpack_from(layout, data, offset))
    data = data.original() if isinstance(data, Copy) else data
    if isinstance(data, Octets) and isinstance(layout, str) and layout:
        data = data[offset:]
        for index, (code, place, direction) in enumerate(_fields(layout)):
            part = data[place]
            if code in "sc":
                values[index] = part
            elif isinstance(part, Octets) and code in UNSIGNED + UNSIGNED.lower():
                number, bits = part[::direction].number(), 8 * len(part)
                values[index] = number if code in UNSIGNED else number - (number >> bits - 1 << bits)
    return tuple(values)


def unpack(layout: Any, data: Any) -> tuple[Any, ...]:
    struct.unpack(layout, data)  # for its errors
    return unpack_from(layout, data)


def pack(layout: Any, *values: Any) -> Any:
    data = struct.pack(layout, *values)
    for value, (code, place, direction) in zip(values, _fields(layout)):
        size = place.stop - place.start
        if isinstance(value, Integer) and code in UNSIGNED:
            value = packed(value, size)[::direction]
        if isinstance(value, Octets) and len(value) == size:
            data = concatenated([data[:place.start], value, data[place.stop:]])
        elif plain(value) is not value:
            return None
    return data


STRUCT: dict[str, Callable[..., Any]] = {"unpack": unpack, "unpack_from": unpack_from, "pack": pack}


class Copy(bytearray):
    """A bytearray of symbolic bytes, which stay so until it is changed."""
    source: bytes

    def original(self) -> Any:
        return self.source if plain(self.source) == bytes(self) else bytearray(self)

    def __getitem__(self, key: Any) -> Any:
        part = self.original()[key]
        return _copy(part) if isinstance(part, bytes) else part

    def __iter__(self) -> Iterator[int]:
        return iter(self.original())

    def __eq__(self, other: object) -> bool:
        return bool(self.original() == other)

    def __ne__(self, other: object) -> bool:
        return not self == other


def _copy(data: bytes) -> Copy:
    copy = Copy(data)
    copy.source = data
    return copy


def _octets_of(numbers: Iterable[int]) -> bytes:
    return concatenated([packed(number, 1) for number in numbers])


def ipv4_text(address: bytes) -> str:
    return joined(".", map(decimal, address))


def ipv4_octets(text: Text) -> bytes:
    return _octets_of(to_int(part) for part in text.split("."))


def mac_octets(text: Text) -> bytes:
    return _from_hex(text.replace(":", "").replace("-", ""))


def _from_hex(text: str) -> bytes:
    return _octets_of(to_int(text[start:start + 2], 16) for start in range(0, len(text), 2))


def to_int(value: Any, base: int = 10) -> Any:
    if isinstance(value, Text):
        return value.number(base)
    if type(value) in HOLDERS:
        return getattr(value, HOLDERS[type(value)])
    return value.__trunc__() if isinstance(value, Number) else int(value, base)


def to_text(value: Any, *encoding: str) -> Any:
    if type(value) in (ipaddress.IPv4Address, netaddr.IPAddress):
        return ipv4_text(packed(to_int(value), 4))
    return decimal(value) if isinstance(value, Integer) else value if isinstance(value, Text) else None


def _from_bytes(data: Any, byteorder: str = "big", signed: bool = False) -> Any:
    data = data.original() if isinstance(data, Copy) else data
    return data[::1 if byteorder == "big" else -1].number() if isinstance(data, Octets) and not signed else None


def _swapped(size: int) -> Callable[[int], int]:
    return lambda number: _from_bytes(packed(number, size), "little")  # type: ignore[no-any-return]


def _hex(number: Integer) -> Any:
    return text_of([*pieces_of("0x"), *digits(number, 16)]) if number.plain() >= 0 else None


def _address(kind: Callable[..., Any]) -> Callable[..., Any]:
    def make(value: Any, *rest: Any, **options: Any) -> Any:
        address = kind(plain(value), *rest, **options)
        if type(address) not in HOLDERS or address.version not in (4, 48) or rest:
            return None
        if isinstance(value, Text):
            text = value.partition("/")[0]
            value = mac_octets(text) if address.version == 48 else ipv4_octets(text)
        number = value.number() if isinstance(value, Octets) else value
        if not isinstance(number, Integer):
            return None
        if isinstance(address, ipaddress.IPv4Network):
            vars(address)["network_address"]._ip = number & int(address.netmask)
        else:
            setattr(address, HOLDERS[type(address)], number)
        if isinstance(address, ipaddress.IPv4Interface):
            vars(address.network)["network_address"]._ip = number & int(address.netmask)
        return address
    return make


ADDRESSES = (ipaddress.ip_address, ipaddress.IPv4Address, ipaddress.ip_network, ipaddress.IPv4Network,
             ipaddress.ip_interface, ipaddress.IPv4Interface, netaddr.IPAddress, netaddr.IPNetwork, netaddr.EUI)

# Each takes a first argument of the given types in place of the function that it is listed under, or gives None.
MODELS: dict[Any, tuple[Any, Callable[..., Any]]] = {
    int: ((Text, Number, *HOLDERS), to_int),
    float: (Number, lambda number: real(float(number.plain()), *number.ratio())),
    str: (object, to_text),
    bytes: ((Octets, Copy), lambda data: data if isinstance(data, Octets) else data[:].source),
    bytearray: (Octets, _copy),
    ord: (Octets, Octets.number),
    hex: (Integer, _hex),
    hash: (Integer, lambda number: number if hash(number) == number.plain() else None),
    int.from_bytes: (object, _from_bytes),
    bytes.fromhex: (Text, lambda text: _from_hex(text.replace(" ", ""))),
    binascii.unhexlify: (Text, _from_hex),
    socket.inet_aton: (Text, ipv4_octets),
    socket.inet_ntoa: (Octets, ipv4_text),
    socket.inet_pton: (int, lambda family, text: ipv4_octets(text) if family == socket.AF_INET else None),
    socket.inet_ntop: (int, lambda family, data: ipv4_text(data) if family == socket.AF_INET else None),
    **{swap: (Integer, _swapped(size))
       for swap, size in ((socket.ntohs, 2), (socket.htons, 2), (socket.ntohl, 4), (socket.htonl, 4))},
    **{getattr(struct, name): (str, model) for name, model in STRUCT.items()},
    **{kind: ((Text, Octets, Integer), _address(kind)) for kind in ADDRESSES},
}
