"""The application's threads and clock, under the checker's control.

A sleeping thread is saved as the positions and variables of its frames. To wake it, any greenlet that stands at those
positions is given those variables; if there is none, a new one is led there by repeating the thread's past.
"""
import collections
import ctypes
import dis
import functools
from types import CodeType, FrameType
from typing import Any, Callable, NamedTuple, Optional

import greenlet

from . import findings, paths
from .heap import Snapshot, Stateless

START_OF_TIME = 1_700_000_000.0
IDLE_SECONDS = 3600
MAX_NAPS = 1000  # of handlers, in one step


class Past(Stateless):
    """One run of a thread, up to where it went to sleep."""

    def __init__(self, before: Optional["Past"], snapshot: Snapshot) -> None:
        self.before = before
        self.snapshot = snapshot
        self.values, self.draws = paths.current.values, paths.current.draws
        self.lineage: str = (before.lineage if before else "") + snapshot.key.hex() + repr(sorted(self.values.items()))


class Alarm(NamedTuple):
    name: str
    deadline: float
    error: Any


class Thread:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        self.function, self.arguments, self.options = function, arguments, options
        self.name: str = getattr(function, "__qualname__", type(function).__name__)
        self.until: Optional[Callable[[], bool]] = None
        self.deadline: Optional[float] = None
        self.alarms: list[Alarm] = []  # the next is first
        self.is_ready = True
        self.dead = False
        self.result = None
        self.past: Optional[Past] = None
        self.variables: list[dict[str, Any]] = []

    def is_over(self) -> bool:
        return self.dead

    def wait(self) -> Any:
        block(self.is_over, None)
        return self.result

    def kill(self) -> None:
        if self is _running:
            raise greenlet.GreenletExit
        self.end()

    def cancel(self) -> None:
        if self.past is None:
            self.end()

    def end(self) -> None:
        self.dead, self.past, self.variables = True, None, []
        if self in state.threads:
            state.threads.remove(self)


class State:
    """Part of every snapshot."""

    def __init__(self) -> None:
        self.threads: list[Thread] = []
        self.wakes: dict[str, int] = {}  # by function, so that a timer which sets itself again is bounded too
        self.elapsed = 0.0
        self.was_read = False
        self.has_idled = False
        self.serial = 0  # of random values that should not repeat


state = State()
_running: Optional[Thread] = None


def running() -> Optional[Thread]:
    return _running


def now() -> float:
    """No two readings are equal, as an application that divides by their difference may assume."""
    state.was_read = True
    state.elapsed = round(state.elapsed + 0.001, 6)
    return START_OF_TIME + state.elapsed


def spawn(function: Callable[..., Any], *arguments: Any, **options: Any) -> Thread:
    options.pop("raise_error", None)
    state.threads.append(Thread(function, arguments, options))
    return state.threads[-1]


def spawn_after(seconds: float, function: Callable[..., Any], *arguments: Any, **options: Any) -> Thread:
    thread = spawn(function, *arguments, **options)
    thread.is_ready, thread.deadline = False, state.elapsed + float(seconds)
    return thread


def sleep(seconds: float = 0) -> None:
    block(None, seconds)


def set_alarm(name: str, seconds: float, error: Any) -> None:
    """A handler needs none: it may not wait."""
    if _running is not None:
        _running.alarms.append(Alarm(name, state.elapsed + float(seconds), error))
        _running.alarms.sort(key=lambda alarm: alarm.deadline)


def cancel_alarm(name: str) -> None:
    """The running thread's; or if it has none, the others'."""
    holders = [thread for thread in state.threads if any(alarm.name == name for alarm in thread.alarms)]
    for thread in [_running] if _running in holders else holders:
        thread.alarms = [alarm for alarm in thread.alarms if alarm.name != name]


def block(until: Optional[Callable[[], bool]], seconds: Optional[float]) -> bool:
    """Waits until the condition holds or the time is up, and returns whether it holds."""
    if until and not until():
        scheduler.serve_requests()
    if until and until():
        return True
    if _running is not None:
        _running.until, _running.deadline = until, None if seconds is None else state.elapsed + float(seconds)
        rings = bool(_running.alarms) and (seconds is None or _running.alarms[0].deadline < (_running.deadline or 0))
        if rings:
            _running.deadline = _running.alarms[0].deadline
        _suspend()
        if rings and _running.alarms and not (until and until()):
            raise _running.alarms.pop(0).error
    elif until:
        findings.refuse("a handler waits for something that only a later event can bring, which is not modelled")
    else:
        scheduler.naps += 1
        if scheduler.naps > MAX_NAPS:
            findings.refuse("a handler sleeps again and again, and no other event is handled meanwhile")
        findings.notes["a handler sleeps; it is taken to run to its end before anything else happens"] = None
        state.elapsed += float(seconds or 0)
    return bool(until and until())


def _suspend() -> None:
    scheduler.home.switch()


def _live(thread: Thread) -> None:
    try:
        thread.result = thread.function(*thread.arguments, **thread.options)
    except greenlet.GreenletExit:
        pass
    except BaseException as error:
        scheduler.errors.append(error)


@functools.cache
def _loops(code: CodeType) -> list[range]:
    return [range(one.offset, one.argval) for one in dis.get_instructions(code) if one.opname == "FOR_ITER"]


def _frames(runner: Any) -> list[FrameType]:
    frames, frame = [], runner.gr_frame.f_back
    while frame:
        frames.append(frame)
        frame = frame.f_back
    return frames


class Scheduler:
    def __init__(self) -> None:
        self.home = greenlet.getcurrent()
        self.errors: list[BaseException] = []
        self.naps = 0
        self.capture: Callable[[], Snapshot]
        self.serve_requests: Callable[[], None] = lambda: None
        # No greenlet is ever dropped: that would unwind it, and run the application's code.
        self.idle: dict[str, list[Any]] = collections.defaultdict(list)

    def run_one(self) -> bool:
        """Runs a thread that need not wait any longer, if there is one."""
        for thread in state.threads:
            if thread.is_ready or thread.until and thread.until():
                self._resume(thread)
                return True
        return False

    def sleepers(self) -> list[Thread]:
        """The next to wake is first."""
        return sorted((one for one in state.threads if one.deadline is not None), key=lambda one: one.deadline or 0)

    def next_due(self, ticks: int) -> Optional[Thread]:
        sleepers = self.sleepers()
        names = [one.name for one in sleepers]
        return next((one for one in sleepers if state.wakes.get(one.name, 0) < ticks * names.count(one.name)), None)

    def wake(self, thread: Thread) -> None:
        state.elapsed = max(state.elapsed, thread.deadline or 0)
        thread.is_ready = True

    def _resume(self, thread: Thread) -> None:
        thread.is_ready, thread.until, thread.deadline = False, None, None
        past = Past(thread.past, self.capture())
        runner = self._runner_for(thread, past)
        self._switch(runner, thread)
        if runner.dead:
            thread.end()
            return
        frames = _frames(runner)
        thread.past, thread.variables = past, [dict(frame.f_locals) for frame in frames]
        past.label = repr([(frame.f_code.co_filename, frame.f_code.co_qualname, frame.f_lasti) for frame in frames])
        # The iterator of a `for` is not among the variables, so only the same past vouches for it.
        if any(frame.f_lasti in loop for frame in frames for loop in _loops(frame.f_code)):
            past.label += past.lineage
        self.idle[past.label].append(runner)

    def _runner_for(self, thread: Thread, present: Past) -> Any:
        if thread.past and self.idle[thread.past.label]:
            return self.idle[thread.past.label].pop()
        runner = greenlet.greenlet(_live, self.home)
        history: list[Past] = []
        past = thread.past
        while past:
            history.append(past)
            past = past.before
        path, errors = paths.current, list(self.errors)
        for past in reversed(history):
            past.snapshot.restore()
            paths.begin(past.values).draws = past.draws
            self._switch(runner, thread)
        paths.current, self.errors = path, errors
        present.snapshot.restore()
        return runner

    @staticmethod
    def _switch(runner: Any, thread: Thread) -> None:
        global _running
        for frame, variables in zip(_frames(runner) if runner else [], thread.variables):
            names = frame.f_locals
            names.clear()
            names.update(variables)
            ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(frame), ctypes.c_int(1))
        _running = thread
        try:
            runner.switch(thread)
        finally:
            _running = None


scheduler = Scheduler()
