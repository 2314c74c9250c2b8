"""What the Python side has to tell: findings for the search, trouble that ends it, and notes for the report."""
import os
import sys
import traceback
from types import FrameType
from typing import NamedTuple, NoReturn, Optional

from _flowproof import Error

# Every module of the user's has this among its globals.
USER_MARK = "__flowproof_user__"


class Finding(NamedTuple):
    kind: str  # violation, note or cut
    property: str
    cause: str
    message: str


class Unsupported(BaseException):
    """Not an Exception, so that few applications catch it; `refusal` outlives those that do."""


notes: dict[str, None] = {}  # in order, and each once
cuts: dict[str, None] = {}  # the same, but these make the search incomplete
refusal: Optional[str] = None


def user_frame() -> Optional[FrameType]:
    return next((frame for frame, _ in traceback.walk_stack(sys._getframe()) if USER_MARK in frame.f_globals), None)


def user_line() -> str:
    """The line of the user's that is running, as "app.py:12"."""
    frame = user_frame()
    return f"{short_path(frame.f_code.co_filename)}:{frame.f_lineno}" if frame else "a library of the application's"


def short_path(path: str) -> str:
    relative = os.path.relpath(path)
    return path if relative.startswith("..") else relative


def refuse(what: str) -> NoReturn:
    global refusal
    refusal = refusal or f"{user_line()}: {what}"
    raise Unsupported(refusal)


def raise_any_refusal() -> None:
    if refusal:
        raise Error(refusal)


def user_frames(error: BaseException) -> list[tuple[str, int, str]]:
    """The file, line and function of each of the user's frames that the error passed, outermost first."""
    return [(frame.f_code.co_filename, line, frame.f_code.co_name)
            for frame, line in traceback.walk_tb(error.__traceback__) if USER_MARK in frame.f_globals]


def explained(error: BaseException) -> str:
    """As "app.py:12: KeyError: 1"."""
    if isinstance(error, SyntaxError):
        return f"{short_path(error.filename or '')}:{error.lineno}: {type(error).__name__}: {error.msg}"
    where = "".join(f"{short_path(file)}:{line}: " for file, line, _ in user_frames(error)[-1:])
    text = traceback.format_exception_only(type(error), error)[-1].strip()
    return where + text.encode(errors="backslashreplace").decode()


def exception_finding(error: BaseException) -> Finding:
    frames = user_frames(error)
    where = "".join(f"{os.path.basename(file)}:{line}" for file, line, _ in frames[-1:])
    calls = "".join(f"\nin {function}, {short_path(file)}:{line}" for file, line, function in reversed(frames))
    return Finding("violation", "exception", f"{type(error).__name__} at {where}", explained(error) + calls)
