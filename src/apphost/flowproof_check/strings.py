"""Text and bytes that know which numbers they spell, so that tests on addresses become tests on fields."""
import re
from typing import Any, Callable, Iterable, Iterator, NamedTuple, Optional, Sequence, Union

from . import findings, paths, terms
from .numbers import Integer, Symbolic, integer, term_of
from .terms import Condition, Term, Value

LOWER, UPPER = "0123456789abcdef", "0123456789ABCDEF"


class Piece(NamedTuple):
    """One character as it stands, one digit of an alphabet, or a whole decimal number."""
    text: str
    term: Value = 0
    alphabet: Optional[str] = None  # "" for a decimal number


Pieces = Sequence[Piece]


def pieces_of(value: str) -> Pieces:
    return value.pieces if isinstance(value, Text) else [Piece(character) for character in value]


def text_of(pieces: Iterable[Piece]) -> str:
    pieces = tuple(pieces)
    plain = "".join(piece.text for piece in pieces)
    if all(piece.alphabet is None for piece in pieces):
        return plain
    result = Text(plain)
    result.pieces = pieces
    return result


def decimal(number: int) -> str:
    if not isinstance(number, Integer) or number.plain() < 0:
        return str(number)
    return text_of([Piece(str(number), number.term, "")])


def joined(separator: str, parts: Iterable[str]) -> str:
    pieces: list[Piece] = []
    for index, part in enumerate(parts):
        pieces += [*pieces_of(separator if index else ""), *pieces_of(part)]
    return text_of(pieces)


def _spells(pieces: Pieces, text: str, whole: bool) -> Condition:
    """Whether the pieces are the text, or with `whole` false, start with it."""
    conditions: list[Condition] = []
    for index, piece in enumerate(pieces):
        if not text:
            return not whole and terms.all_of(conditions)
        if paths.is_obscure(piece.term):
            return terms.equal(piece.term, 0)
        if piece.alphabet == "":
            return terms.all_of([*conditions, _spells_number(piece.term, pieces[index + 1:], text, whole)])
        if text[0] not in (piece.alphabet or piece.text):
            return False
        if piece.alphabet:
            conditions.append(terms.equal(piece.term, piece.alphabet.index(text[0])))
        text = text[1:]
    return not text and terms.all_of(conditions)


def _spells_number(term: Value, rest: Pieces, text: str, whole: bool) -> Condition:
    digits = re.match("0|[1-9][0-9]*|", text)[0]  # type: ignore[index]
    ways = [terms.all_of([terms.equal(term, int(digits[:size])), _spells(rest, text[size:], whole)])
            for size in range(1, len(digits) + 1)]
    if not whole and digits == text != "0":
        ways += [terms.within(term, int(digits) * 10 ** more, (int(digits) + 1) * 10 ** more) for more in range(1, 5)]
    return terms.any_of(ways)


def _characters(piece: Piece) -> list[Piece]:
    """One piece for each character. That fixes how many digits a number has, which is a decision."""
    if piece.alphabet != "":
        return [piece]
    return digits(integer(int(piece.text), piece.term), 10)


def digits(number: int, base: int, least: int = 1) -> list[Piece]:
    """With zeros before them, up to `least`."""
    text, term = format(int(number), "x" if base == 16 else "d").zfill(least), term_of(number)
    for limit in range(least, len(text) + 1):
        if base ** limit < 1 << terms.bits_of(term):
            paths.branch(terms.less(term, base ** limit), limit == len(text), tells=False)
    return [Piece(character, terms.digit(term, base, len(text) - 1 - index), LOWER)
            for index, character in enumerate(text)]


def _same_character(one: Piece, other: Piece) -> Condition:
    if one.alphabet and other.alphabet:
        return terms.equal(one.term, other.term)
    return _spells([one], other.text, True) if one.alphabet else _spells([other], one.text, True)


class Text(Symbolic, str):
    pieces: tuple[Piece, ...]

    def plain(self) -> str:
        return str.__getitem__(self, slice(None))

    def terms(self) -> list[Term]:
        return [piece.term for piece in self.pieces if isinstance(piece.term, Term)]

    def age(self) -> None:
        self.pieces = tuple(pieces_of(self.plain()))

    def equals(self, other: object) -> Condition:
        if not isinstance(other, Text):
            return isinstance(other, str) and _spells(self.pieces, other, True)
        shapes = [[piece.text if piece.alphabet is None else piece.alphabet for piece in one.pieces]
                  for one in (self, other)]
        for term in filter(paths.is_obscure, self.terms() + other.terms()):
            return terms.equal(term, 0)
        if shapes[0] == shapes[1]:
            return terms.all_of(terms.equal(ours.term, theirs.term) for ours, theirs in zip(self.pieces, other.pieces))
        # A MAC address is never an IP address, and finding that out digit by digit would take many paths.
        signs = [[character for character in one.plain() if character not in LOWER + UPPER] for one in (self, other)]
        if signs[0] != signs[1]:
            return False
        left, right = ([one for piece in text.pieces for one in _characters(piece)] for text in (self, other))
        return len(left) == len(right) and terms.all_of(map(_same_character, left, right))

    def varies_in_length(self) -> bool:
        return any(piece.alphabet == "" or paths.is_obscure(piece.term) for piece in self.pieces)

    def number(self, base: int) -> int:
        value = int(self.plain(), base)
        for term in filter(paths.is_obscure, self.terms()):
            return integer(value, term)
        if len(self.pieces) == 1 and (base == 10 or self.pieces[0].alphabet):
            return integer(value, self.pieces[0].term)
        characters = [one for piece in self.pieces for one in _characters(piece) if one.text in LOWER + UPPER]
        return integer(value, terms.from_digits([one.term if one.alphabet else int(one.text, 16) for one in characters],
                                                base or 10))

    def _found(self, wanted: Any, result: bool, starts: Iterable[int], whole: bool) -> bool:
        options = wanted if isinstance(wanted, tuple) else (wanted,)
        return paths.branch(terms.any_of(_spells(self.pieces[start:], str.__str__(option), whole)
                                         for start in starts for option in options), result)

    def startswith(self, prefix: Any, *span: Any) -> bool:
        result = str.startswith(self, prefix, *span)
        return result if span else self._found(prefix, result, [0], False)

    def endswith(self, suffix: Any, *span: Any) -> bool:
        result = str.endswith(self, suffix, *span)
        return result if span else self._found(suffix, result, range(len(self.pieces)), True)

    def __contains__(self, part: Any) -> bool:
        return self._found(part, str.__contains__(self, part), range(len(self.pieces)), False)

    def __getitem__(self, key: Any) -> str:
        # As few numbers as possible are cut into digits.
        first, stop, step = (key.start or 0, key.stop, key.step) if isinstance(key, slice) else (key, key + 1, None)
        done: list[Piece] = []
        rest = list(self.pieces)
        if step is None and first < 0:
            while rest and len(done) < -min(first, stop or 0):
                done[:0] = _characters(rest.pop())
            pieces = rest + done
        else:
            while rest and (step is not None or (stop or 0) < 0 or len(done) < max(first, stop or 0)):
                done += _characters(rest.pop(0))
            pieces = done + rest
        str.__getitem__(self, key)  # for its errors
        return text_of(pieces[key] if isinstance(key, slice) else [pieces[key]])

    def __iter__(self) -> Iterator[str]:
        return iter([text_of([one]) for piece in self.pieces for one in _characters(piece)])

    def __add__(self, other: Any) -> Any:
        return joined("", [self, other]) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: Any) -> Any:
        return joined("", [other, self]) if isinstance(other, str) else NotImplemented

    def __str__(self) -> str:
        return self

    def _cut(self, parts: list[str], separator: Optional[str]) -> list[str]:
        if not separator or any(character in LOWER + UPPER for character in separator):
            return [self] if len(parts) == 1 else parts
        result, rest = [], list(self.pieces)
        for part in parts:
            count = 0
            while sum(len(piece.text) for piece in rest[:count]) < len(part):
                count += 1
            result.append(text_of(rest[:count]))
            del rest[:count + len(separator)]
        return result

    def split(self, sep: Optional[str] = None, maxsplit: Any = -1) -> list[str]:
        return self._cut(str.split(self, sep, maxsplit), sep)

    def rsplit(self, sep: Optional[str] = None, maxsplit: Any = -1) -> list[str]:
        return self._cut(str.rsplit(self, sep, maxsplit), sep)

    def partition(self, sep: str) -> Any:
        parts = self.split(sep, 1)
        return (parts[0], sep, parts[1]) if len(parts) == 2 else (self, "", "")

    def rpartition(self, sep: str) -> Any:
        parts = self.rsplit(sep, 1)
        return (parts[0], sep, parts[1]) if len(parts) == 2 else ("", "", self)

    def replace(self, old: str, new: str, count: Any = -1) -> str:
        return joined(new, self.split(old, count)) if old else str.replace(self, old, new, count)

    def _recased(self, change: Callable[[str], str]) -> str:
        return text_of(Piece(change(text), term, alphabet and change(alphabet)) for text, term, alphabet in self.pieces)

    def lower(self) -> str:
        return self._recased(str.lower)

    def upper(self) -> str:
        return self._recased(str.upper)

    def strip(self, chars: Optional[str] = None) -> str:
        stripped = str.strip(self, chars)
        return self if len(stripped) == len(self) else stripped


class Octets(Symbolic, bytes):
    cells: tuple[Value, ...]

    def plain(self) -> bytes:
        return bytes(memoryview(self))

    def terms(self) -> list[Term]:
        return [cell for cell in self.cells if isinstance(cell, Term)]

    def age(self) -> None:
        self.cells = tuple(self.plain())

    def equals(self, other: object) -> Condition:
        if not isinstance(other, (bytes, bytearray)) or len(other) != len(self):
            return False
        return terms.all_of(map(terms.equal, self.cells, cells_of(other)))

    def number(self) -> int:
        return integer(int.from_bytes(self.plain(), "big"), terms.from_digits(list(self.cells), 256))

    def hex_text(self, separator: str) -> str:
        pieces: list[Piece] = []
        for byte, cell in zip(self.plain(), self.cells):
            pieces += pieces_of(separator if pieces else "")
            for position, character in zip((1, 0), f"{byte:02x}"):
                known = not isinstance(cell, Term)
                pieces.append(Piece(character) if known else Piece(character, terms.digit(cell, 16, position), LOWER))
        return text_of(pieces)

    def hex(self, *separator: Any) -> str:
        return self.hex_text("".join(separator)) if len(separator) < 2 else bytes.hex(self, *separator)

    def startswith(self, prefix: Any, *span: Any) -> bool:
        if span or isinstance(prefix, tuple):
            return bytes.startswith(self, prefix, *span)
        return bool(self[:len(prefix)] == prefix)

    def __contains__(self, part: Any) -> bool:
        paths.admit([f"{findings.user_line()}: the solver cannot search a packet's bytes"])
        return part in self.plain()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return octets(bytes.__getitem__(self, key), self.cells[key])
        return integer(bytes.__getitem__(self, key), self.cells[key])

    def __iter__(self) -> Iterator[int]:
        return map(integer, self.plain(), self.cells)

    def __add__(self, other: Any) -> bytes:
        return octets(bytes.__add__(self, other), [*self.cells, *cells_of(other)])


def cells_of(data: Union[bytes, bytearray]) -> Sequence[Value]:
    return data.cells if isinstance(data, Octets) else list(data)


def octets(data: bytes, cells: Sequence[Value]) -> bytes:
    if not any(isinstance(cell, Term) for cell in cells):
        return data
    result = Octets(data)
    result.cells = tuple(cells)
    return result


def concatenated(parts: Sequence[bytes]) -> bytes:
    return octets(b"".join(parts), [cell for part in parts for cell in cells_of(part)])


def packed(number: int, size: int) -> bytes:
    """Big-endian."""
    data, term = int.to_bytes(number, size, "big"), term_of(number)
    if not isinstance(term, Term):
        return data
    return octets(data, [term] if size == 1 and term.bits <= 8 else
                  [terms.digit(term, 256, position) for position in reversed(range(size))])


def _to_bytes(self: Integer, length: int = 1, byteorder: str = "big", *, signed: bool = False) -> bytes:
    number = self % (1 << 8 * length) if signed else self
    return packed(number, length)[::1 if byteorder == "big" else -1]


Integer.to_bytes = _to_bytes  # type: ignore[assignment]
