"""Paths, and processes that are always stopped again."""
import json
import os
import signal
import socket
import subprocess
import time
from pathlib import Path
from types import TracebackType
from typing import Any, Callable, Optional, Sequence, TypeVar

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
FLOWPROOF = os.environ.get("FLOWPROOF", str(ROOT / "build" / "flowproof"))
EVERY_PROTOCOL = ",".join(f"OpenFlow1{minor}" for minor in range(6))
PATIENCE = float(os.environ.get("FLOWPROOF_PATIENCE", "30"))  # seconds
Json = dict[str, Any]
T = TypeVar("T")
ResourceT = TypeVar("ResourceT", bound="Resource")


def run(*command: object, stdin: str = "", ok: Sequence[int] = (0,), timeout: float = 600) -> str:
    """Runs a command to its end and returns its standard output."""
    done = subprocess.run([str(word) for word in command], input=stdin, capture_output=True, text=True, timeout=timeout)
    if done.returncode not in ok:
        raise RuntimeError(f"{command} exited with {done.returncode}: {done.stderr[-2000:]}")
    return done.stdout


def flowproof(*arguments: object, stdin: str = "", ok: Sequence[int] = (0, 1)) -> Json:
    """The JSON report of a command that ends by itself."""
    report: Json = json.loads(run(FLOWPROOF, *arguments, "--json", stdin=stdin, ok=ok))
    return report


def wait_for(condition: Callable[[], Optional[T]], what: str, timeout: float = PATIENCE, interval: float = 0.005) -> T:
    """Polls until the condition gives something true."""
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        if result := condition():
            return result
        time.sleep(interval)
    raise TimeoutError(f"timed out waiting for {what}")


def free_port(kind: int = socket.SOCK_STREAM) -> int:
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Resource:
    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self: ResourceT) -> ResourceT:
        return self

    def __exit__(self, kind: Optional[type], error: Optional[BaseException], trace: Optional[TracebackType]) -> None:
        self.close()


class Process(Resource):
    """A program that runs until it is closed, with its output in files."""

    def __init__(self, command: Sequence[object], stem: Path, environment: Optional[dict[str, str]] = None) -> None:
        self.output = stem.with_suffix(".out")
        self.log = stem.with_suffix(".log")
        with self.output.open("w") as output, self.log.open("w") as log:
            self.process = subprocess.Popen([str(word) for word in command], stdin=subprocess.DEVNULL, stdout=output,
                                            stderr=log, env={**os.environ, **(environment or {})})

    def check_running(self) -> None:
        if self.process.poll() is not None:
            raise RuntimeError(f"{self.process.args!r} exited with {self.process.returncode}: {self.log.read_text()}")

    def wait_for_text(self, path: Path, text: str, timeout: float = 60) -> None:
        def found() -> bool:
            self.check_running()
            return text in path.read_text()
        wait_for(found, f"{text!r} in {path}", timeout)

    def stop(self, how: int = signal.SIGTERM) -> int:
        if self.process.poll() is None:
            self.process.send_signal(how)
        try:
            return self.process.wait(20)
        except subprocess.TimeoutExpired:
            self.process.kill()
            raise

    def close(self) -> None:
        self.stop()
