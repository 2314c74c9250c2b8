"""A running `flowproof monitor`, and its events."""
import json
import re
import urllib.request
from pathlib import Path
from typing import Optional, Sequence

from .base import FLOWPROOF, PATIENCE, Json, Process, wait_for


class Monitor(Process):
    """With `controller` None it relays nothing. `launcher` is a command that runs it in place, such as `env`."""

    def __init__(self, work: Path, controller: Optional[str], *options: object, listen: Optional[str] = None,
                 status_interval: float = 0.25, launcher: Sequence[object] = ()) -> None:
        listen = listen or f"punix:{work}/monitor.sock"
        self.target = listen.replace("ptcp:", "tcp:127.0.0.1:") if listen.startswith("ptcp:") else listen[1:]
        self._events: list[Json] = []
        path = work / "events.jsonl"
        path.touch()
        self._file = path.open()
        self._file.seek(0, 2)
        self._partial = ""
        relaying = ["--listen", listen, "--controller", controller] if controller else []
        super().__init__([*launcher, FLOWPROOF, "monitor", *relaying, "--events", path,
                          "--status-interval", status_interval, *options], work / "monitor")
        if controller:
            self.wait_for_text(self.log, "listening")

    def events(self, name: Optional[str] = None, since: float = 0, **fields: object) -> list[Json]:
        *lines, self._partial = (self._partial + self._file.read()).split("\n")
        self._events += map(json.loads, lines)
        return [event for event in self._events if name in (None, event["event"]) and event["time"] >= since
                and all(event.get(key) == value for key, value in fields.items())]

    def expect(self, name: str, since: float = 0, timeout: float = PATIENCE, **fields: object) -> Json:
        """Waits for the first such event."""
        def found() -> list[Json]:
            self.check_running()
            return self.events(name, since, **fields)
        try:
            return wait_for(found, f"a {name} event with {fields}", timeout)[0]
        except TimeoutError as error:
            raise TimeoutError(f"{error}; it said:\n{self.output.read_text()[-3000:]}") from None

    def status(self, timeout: float = PATIENCE) -> Json:
        """The next status in which every rule has a verdict and no change is open."""
        seen = len(self.events("status"))

        def settled() -> list[Json]:
            self.check_running()
            return [status for status in self.events("status")[seen:] if status["undecided"] == 0
                    and not any(one["changes"]["open"] for one in status["per_switch"])]
        return wait_for(settled, "a settled status", timeout)[0]

    def await_rounds(self, switch: str, rounds: int) -> Json:
        """Waits for so many more probes for each watched rule of a switch, and returns the status that shows them."""
        seen = len(self.events("status"))

        def enough() -> list[Json]:
            self.check_running()
            later = [(one, status) for status in self.events("status")[seen:]
                     for one in status["per_switch"] if one["switch"] == switch]
            return [status for one, status in later
                    if one["probes"] >= later[0][0]["probes"] + rounds * max(one["watched"], 1)]
        return wait_for(enough, f"{rounds} more rounds of {switch}")[0]

    def await_clock(self, moment: float) -> Json:
        """The first status from that time on. Every timer of the monitor that was due before has then run."""
        return self.expect("status", moment)

    @property
    def url(self) -> str:
        """Where it serves, if it was started with --http."""
        return str(re.findall(r"the page is at (\S+)/", self.log.read_text())[0])

    def get(self, path: str) -> str:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self.url + path, timeout=30) as response:
            return str(response.read().decode())

    def api(self, route: str) -> Json:
        answer: Json = json.loads(self.get(f"/api/v1/{route}"))
        return answer

    def switch_status(self, name: str) -> Json:
        one: Json = next(one for one in self.status()["per_switch"] if one["switch"] == name)
        return one

    def close(self) -> None:
        super().close()
        self._file.close()
