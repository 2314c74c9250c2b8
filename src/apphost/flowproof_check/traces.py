"""Reads a saved counterexample: a whole report, one violation of it, or just that violation's trace."""
import json
from typing import TYPE_CHECKING, Any, NamedTuple, Optional

from _flowproof import Error, read_input

from .findings import Finding
from .scenario import Outgoing
from .story import MOVE_KEYS

if TYPE_CHECKING:
    from _flowproof import Step

MAX_BYTES = 1 << 26
MAX_STEPS = 100_000


class Saved(NamedTuple):
    steps: list["Step"]
    violation: Optional[Finding]
    arguments: list[str]  # that set the scenario up


def _move(step: Any) -> "Step":
    move = step["move"]
    result: Any = {key: move[key] for key in MOVE_KEYS}
    numbers = [result[key] for key in MOVE_KEYS[1:]]
    if not isinstance(result["kind"], str) or not all(type(one) is int and 0 <= one < 1 << 32 for one in numbers):
        raise ValueError
    if result["kind"] == "send":
        result["outgoing"] = Outgoing(bytes.fromhex(move["frame"]), bool(move["owed"]))
    return result  # type: ignore[no-any-return]


def read(path: str, number: int) -> Saved:
    """`number` says which violation of a report, from 1."""
    try:
        saved = json.loads(read_input(path, MAX_BYTES).decode(errors="replace"))
    except json.JSONDecodeError as error:
        raise Error(f"{path}:{error.lineno}: not JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise Error(f"{path}: not JSON, or nested too deeply") from None
    try:
        if isinstance(saved, dict) and "violations" in saved:
            if len(saved["violations"]) < number:
                raise Error(f"{path}: it holds {len(saved['violations'])} violations, so there is no number {number}")
            saved = saved["violations"][number - 1]
        if isinstance(saved, list):
            saved = {"trace": saved}
        steps = [*saved.get("joining", []), *saved["trace"]]
        if len(steps) > MAX_STEPS:
            raise Error(f"{path}: it has more than {MAX_STEPS:,} steps")
        violation = Finding("violation", str(saved["property"]), str(saved["cause"]), "") if "cause" in saved else None
        return Saved([_move(step) for step in steps], violation, [str(word) for word in saved.get("arguments", [])])
    except (KeyError, TypeError, ValueError, AttributeError):
        raise Error(f"{path}: not a trace as --save or --json writes it") from None
