"""Bounds on time and memory, and the progress line."""
import argparse
import contextlib
import os
import signal
import time
from typing import Iterator, Optional, TextIO

MAX_HANDLER_SECONDS = 10  # of processor time


@contextlib.contextmanager
def watchdog() -> Iterator[None]:
    """SIGPROF comes if the user's code runs too long."""
    signal.setitimer(signal.ITIMER_PROF, MAX_HANDLER_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def resident_bytes() -> int:
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")


class Limits:
    """Ends a search that takes too much or is interrupted, and shows its progress on a terminal."""

    def __init__(self, options: argparse.Namespace, terminal: Optional[TextIO]) -> None:
        self.options, self.terminal = options, terminal
        self.start = self.looked = time.monotonic()
        self.reason = ""
        self.before = self.peak = resident_bytes()
        signal.signal(signal.SIGINT, self._interrupt)

    def _interrupt(self, *signal_and_frame: object) -> None:
        self.reason = "it was interrupted"
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    def has_time(self) -> bool:
        if time.monotonic() - self.start > self.options.time_limit:
            self.reason = f"the time limit of {self.options.time_limit:g} s was reached"
        return not self.reason

    def goes_on(self, states: int, transitions: int, depth: int) -> bool:
        now = time.monotonic()
        if now - self.looked > 0.1:
            self.looked = now
            self.peak = max(self.peak, resident_bytes())
            if self.peak > self.options.memory_limit << 20:
                self.reason = f"the memory limit of {self.options.memory_limit:,} MiB was reached"
            self.show(f"{states:,} states, {transitions / (now - self.start):,.0f} transitions/s, depth {depth}, "
                      f"{self.peak >> 20:,} MiB, {now - self.start:.0f} s")
        return self.has_time()

    def finish(self) -> tuple[float, int]:
        """The seconds and the bytes that the search took."""
        self.show("")
        return time.monotonic() - self.start, max(self.peak, resident_bytes()) - self.before

    def show(self, text: str) -> None:
        if self.terminal:
            print(f"\r\x1b[K{text}", end="", file=self.terminal, flush=True)
