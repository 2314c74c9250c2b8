"""Stands in for os_ken.lib.hub, and lends its classes to the substitutes for threading, queue and eventlet."""
import collections
import queue
from typing import Any, Iterable, Optional

import greenlet

from . import findings, threads
from .threads import Thread, block, sleep, spawn, spawn_after

__all__ = ["sleep", "spawn", "spawn_after"]

HUB_TYPE = "eventlet"
TaskExit = greenlet.GreenletExit
QueueEmpty = queue.Empty


def patch(*arguments: object, **options: object) -> None:
    """Nothing is left to patch."""


def kill(thread: Thread) -> None:
    thread.kill()


def joinall(threads: Iterable[Thread]) -> None:
    for thread in threads:
        thread.wait()


class Event:
    def __init__(self) -> None:
        self._cond = False

    def is_set(self) -> bool:
        return self._cond

    def set(self) -> None:
        self._cond = True

    def clear(self) -> None:
        self._cond = False

    def wait(self, timeout: Optional[float] = None) -> bool:
        return block(self.is_set, timeout)


class Queue:
    """Never full."""

    def __init__(self, maxsize: Optional[int] = None) -> None:
        self.maxsize = maxsize
        self.queue: collections.deque[Any] = collections.deque()

    def qsize(self) -> int:
        return len(self.queue)

    def empty(self) -> bool:
        return not self.queue

    def full(self) -> bool:
        return False

    def _has_item(self) -> bool:
        return bool(self.queue)

    def put(self, item: object, block: bool = True, timeout: Optional[float] = None) -> None:
        self.queue.append(item)

    def get(self, block: bool = True, timeout: Optional[float] = None) -> Any:
        if not (_wait(self._has_item, timeout) if block else self.queue):
            raise QueueEmpty
        return self.queue.popleft()

    put_nowait = put

    def get_nowait(self) -> Any:
        return self.get(False)

    def task_done(self) -> None:
        pass


_wait = block


class Semaphore:
    def __init__(self, value: int = 1) -> None:
        self.counter = value

    def _is_free(self) -> bool:
        return self.counter > 0

    def locked(self) -> bool:
        return not self._is_free()

    def acquire(self, blocking: bool = True, timeout: Optional[float] = None) -> bool:
        got = block(self._is_free, None if timeout == -1 else timeout) if blocking else self._is_free()
        self.counter -= got
        return got

    def release(self) -> None:
        self.counter += 1

    __enter__ = acquire

    def __exit__(self, *error: object) -> None:
        self.release()


BoundedSemaphore = Semaphore


class Timeout(BaseException):
    """Interrupts its thread's waiting, once that has lasted long enough."""

    def __init__(self, seconds: Optional[float] = None, exception: Any = None) -> None:
        self.seconds, self.exception = seconds, exception
        # The one that a `with` holds may be its twin from another branch of the search, so it goes by its place.
        self.place = findings.user_line()
        self.start()

    def start(self) -> None:
        if self.seconds is not None:
            threads.set_alarm(self.place, self.seconds, self.exception or self)

    def cancel(self) -> None:
        threads.cancel_alarm(self.place)

    def __enter__(self) -> "Timeout":
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> bool:
        self.cancel()
        return self.exception is False and isinstance(error, Timeout) and error.place == self.place


class Unmodelled:
    def __init__(self, *arguments: object, **options: object) -> None:
        findings.refuse(f"hub.{type(self).__name__} is not modelled")


class StreamServer(Unmodelled):
    pass


class StreamClient(Unmodelled):
    pass


def __getattr__(name: str) -> Any:
    if name in ("getcurrent", "listen", "connect", "WSGIServer", "WebSocketWSGI"):
        findings.refuse(f"hub.{name} is not modelled")
    raise AttributeError(f"module 'os_ken.lib.hub' has no attribute '{name}'")
