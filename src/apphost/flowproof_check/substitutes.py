"""What the user's code gets in place of the modules that are not deterministic, or whose state cannot be seen."""
import datetime
import functools
import importlib
import io
import os
import random
import sys
import time
import traceback
import uuid
from types import ModuleType
from typing import Any, Callable, Iterable, Optional, Sequence

from . import findings, hub, paths, terms, threads
from .heap import Stateless
from .numbers import integer, real

MAX_ENUMERATED = 16
FRACTION_BITS = 20


def _unique(bits: int) -> int:
    threads.state.serial += 1
    return random.Random(threads.state.serial).getrandbits(bits)


class Random(Stateless, random.Random):
    """A draw among a few values goes every way. Another is symbolic: it goes every way that the code tells apart."""

    def seed(self, *arguments: Any, **options: Any) -> None:
        pass

    def _shown(self, value: Any) -> Any:
        paths.current.shown[f"random {paths.current.draws}"] = value.plain() if hasattr(value, "plain") else value
        return value

    def random(self) -> Any:
        whole = 1 << FRACTION_BITS
        value, term = paths.current.input(paths.current.next_name("random"), FRACTION_BITS, whole // 4, whole - 1)
        return self._shown(real(value / whole, term, whole))

    def _randbelow(self, limit: int) -> Any:
        if limit <= MAX_ENUMERATED:
            return self._shown(paths.current.choose(limit))
        bits = (limit - 1).bit_length()
        value, term = paths.current.input(paths.current.next_name("random"), bits, _unique(bits) % limit, limit - 1)
        return self._shown(integer(value % limit, terms.arithmetic("mod", term, int(limit))))

    def getrandbits(self, k: int) -> Any:
        return self._randbelow(1 << k)

    def choice(self, seq: Any) -> Any:
        if not len(seq):
            raise IndexError("Cannot choose from an empty sequence")
        return seq[self._shown(paths.current.choose(len(seq)))]

    def choices(self, population: Any, weights: Optional[Sequence[Any]] = None, **options: Any) -> list[Any]:
        possible = [one for index, one in enumerate(population) if weights is None or weights[index] > 0]
        return [self.choice(possible) for _ in range(options.get("k", 1))]


class DateTime(datetime.datetime):
    @classmethod
    def now(cls, tz: Optional[datetime.tzinfo] = None) -> Any:
        return cls.fromtimestamp(threads.now(), tz)

    @classmethod
    def utcnow(cls) -> Any:
        return cls.utcfromtimestamp(threads.now())

    @classmethod
    def today(cls) -> Any:
        return cls.now()


class Count:
    def __init__(self, start: Any = 0, step: Any = 1) -> None:
        self.value, self.step = start, step

    def __iter__(self) -> "Count":
        return self

    def __next__(self) -> Any:
        value, self.value = self.value, self.value + self.step
        return value


class Cycle:
    def __init__(self, items: Iterable[Any]) -> None:
        self.items, self.index = list(items), -1

    def __iter__(self) -> "Cycle":
        return self

    def __next__(self) -> Any:
        if not self.items:
            raise StopIteration
        self.index = (self.index + 1) % len(self.items)
        return self.items[self.index]


class Cursor:
    def __init__(self, items: Sequence[Any]) -> None:
        self.items, self.index = items, 0

    def __iter__(self) -> "Cursor":
        return self

    def __next__(self) -> Any:
        if self.index >= len(self.items):
            self.items = ()
            raise StopIteration
        self.index += 1
        return self.items[self.index - 1]


def iterate(items: Any, *sentinel: Any) -> Any:
    is_short = type(items) in (list, tuple, str) or type(items) is range and items.stop < sys.maxsize
    return Cursor(items) if is_short and not sentinel else iter(items, *sentinel)


def cache(maxsize: Any = None, typed: bool = False) -> Any:
    """It never forgets."""
    def decorate(function: Callable[..., Any]) -> Any:
        results: dict[object, object] = {}

        @functools.wraps(function)
        def cached(*arguments: object, **options: object) -> object:
            key = (arguments, tuple(options.items()))
            if key not in results:
                results[key] = function(*arguments, **options)
            return results[key]
        cached.cache_clear = results.clear  # type: ignore[attr-defined]
        return cached
    return decorate(maxsize) if callable(maxsize) else decorate


class Thread:
    """osken-manager turns these into green threads too."""

    def __init__(self, group: None = None, target: Any = None, name: str = "", args: Iterable[Any] = (),
                 kwargs: Optional[dict[str, Any]] = None, daemon: bool = False) -> None:
        self._target, self._args, self._kwargs = target, tuple(args), kwargs or {}
        self.name, self.daemon = name, daemon
        self._thread: Optional[threads.Thread] = None

    def run(self) -> None:
        self._target(*self._args, **self._kwargs)

    def start(self) -> None:
        self._thread = threads.spawn(self.run)

    def is_alive(self) -> bool:
        return self._thread is not None and not self._thread.dead

    def join(self, timeout: Optional[float] = None) -> None:
        if self._thread:
            threads.block(self._thread.is_over, timeout)

    def setDaemon(self, daemon: bool) -> None:
        self.daemon = daemon


class Timer(Thread):
    def __init__(self, interval: float, function: Any, args: Any = None, kwargs: Any = None) -> None:
        super().__init__(target=function, args=args or (), kwargs=kwargs)
        self.interval = interval

    def start(self) -> None:
        self._thread = threads.spawn_after(self.interval, self._target, *self._args, **self._kwargs)

    def cancel(self) -> None:
        if self._thread:
            self._thread.cancel()


class RLock(hub.Semaphore):
    def __init__(self) -> None:
        super().__init__()
        self.owner: Optional[threads.Thread] = None

    def _is_free(self) -> bool:
        return self.counter > 0 or self.owner is threads.running()

    def acquire(self, blocking: bool = True, timeout: Optional[float] = None) -> bool:
        got = super().acquire(blocking, timeout)
        if got:
            self.owner = threads.running()
        return got

    __enter__ = acquire


class Sink(Stateless, io.IOBase):
    """A file that the application writes. A search would write it thousands of times, so it is left alone."""

    def write(self, data: Any) -> int:
        return len(data)

    def writable(self) -> bool:
        return True

    def close(self) -> None:
        pass


_written: set[str] = set()
_read: set[str] = set()


def open_file(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
    name = os.path.abspath(str(file))
    writes = bool(set(mode) & set("wax+"))
    (_written if writes else _read).add(name)
    if "+" in mode and "r" in mode or name in _written & _read:
        findings.refuse(f"state that is kept in the file {file} cannot be captured")
    return Sink() if writes else open(file, mode, *arguments, **options)


def _at_now(function: Callable[..., Any], count: int, convert: Callable[[float], Any] = float) -> Callable[..., Any]:
    """For a function whose last argument, the `count`th, is now if it is left out."""
    return lambda *given: function(*given) if len(given) >= count else function(*given, convert(threads.now()))


def _nanoseconds() -> int:
    return round(threads.now() * 1e6) * 1000


def _random_bytes(size: int = 32) -> bytes:
    return _unique(8 * size).to_bytes(size, "big")


_RANDOM = Random()
_GREEN = {"sleep": threads.sleep, "spawn": threads.spawn, "spawn_n": threads.spawn, "spawn_after": threads.spawn_after,
          "monkey_patch": hub.patch, "Queue": hub.Queue, "Semaphore": hub.Semaphore, "Timeout": hub.Timeout}
REPLACED: dict[str, dict[str, Any]] = {
    "random": {**{name: getattr(_RANDOM, name) for name in random.__all__ if hasattr(_RANDOM, name)},
               "Random": Random, "SystemRandom": Random},
    "secrets": {"choice": _RANDOM.choice, "randbelow": _RANDOM._randbelow, "randbits": _RANDOM.getrandbits,
                "token_bytes": _random_bytes, "token_hex": lambda size=32: _random_bytes(size).hex()},
    "uuid": {name: lambda: uuid.UUID(int=_unique(128), version=4) for name in ("uuid1", "uuid4")},
    "os": {"urandom": _random_bytes},
    "time": {**{name: threads.now for name in ("time", "monotonic", "perf_counter", "process_time")},
             **{name: _nanoseconds for name in ("time_ns", "monotonic_ns", "perf_counter_ns")},
             **{name: _at_now(getattr(time, name), 1) for name in ("localtime", "gmtime", "ctime")},
             "strftime": _at_now(time.strftime, 2, time.localtime), "asctime": _at_now(time.asctime, 1, time.localtime),
             "sleep": threads.sleep},
    "timeit": {"default_timer": threads.now},
    "datetime": {"datetime": DateTime},
    "itertools": {"count": Count, "cycle": Cycle},
    "functools": {"cache": cache, "lru_cache": cache},
    "threading": {"Thread": Thread, "Timer": Timer, "Lock": hub.Semaphore, "RLock": RLock, "Event": hub.Event,
                  "Semaphore": hub.Semaphore, "BoundedSemaphore": hub.Semaphore},
    "queue": {"Queue": hub.Queue, "SimpleQueue": hub.Queue},
    "eventlet": _GREEN,
    "eventlet.greenthread": _GREEN,
}


@functools.cache
def module(name: str) -> Optional[ModuleType]:
    is_green = name.partition(".")[0] in ("eventlet", "gevent", "greenlet")
    if name not in REPLACED:
        if is_green:
            findings.refuse(f"{name} is not modelled; os-ken's hub is")
        return None
    result = ModuleType(name)
    # A thread that the real eventlet started would never run, so nothing of it shows through.
    vars(result).update({"greenthread": result} if is_green else vars(importlib.import_module(name)), **REPLACED[name])
    return result


# Audit events by which code reaches outside the process, where no snapshot can follow.
OUTSIDE = {"socket.connect": "a network connection", "socket.bind": "a listening socket", "socket.sendto": "a datagram",
           **dict.fromkeys(("subprocess.Popen", "os.system", "os.fork", "os.exec", "os.posix_spawn"), "a new process"),
           "socket.getaddrinfo": "a name look-up", "open": "writing a file other than by open()",
           "sqlite3.connect": "a database", "_thread.start_new_thread": "a native thread",
           "os.putenv": "a change to the environment", "os.remove": "removing a file", "os.rename": "renaming a file"}


def audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in OUTSIDE or event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
        return
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if findings.USER_MARK in frame.f_globals:
            findings.refuse(f"{OUTSIDE[event]} is outside the model, and its state cannot be captured")
        if frame.f_code.co_name == "<module>" or frame.f_globals.get("__package__") == "logging":
            return  # a library may look around while it is imported, and a log is no state
