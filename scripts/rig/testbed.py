"""A scripted controller, a monitor and a lab, joined."""
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Optional, Sequence

from .base import Resource
from .controller import Controller, Session
from .lab import Lab, write_network
from .monitor import Monitor

# A hub whose ports 1 to 4 lead to other switches, and whose ports 5 and 6 lead to hosts.
STAR = "hub\n" + "".join(f"hub:{n} s{n}:1\n" for n in range(1, 5))
STAR_PORTS = "hub:5 hub:6 s1:2 s2:2 s3:2 s4:2"


class Testbed(Resource):
    """With `monitor` None, the switches connect straight to the controller."""

    __test__ = False

    def __init__(self, topology: object = None, flows: Optional[dict[str, list[str]]] = None, version: int = 4,
                 monitor: Optional[Sequence[object]] = (), lab: Sequence[object] = (), links: bool = True,
                 ready: bool = True) -> None:
        self.stack = ExitStack()
        with ExitStack() as stack:
            self.work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="flowproof-")))
            if topology is None:
                topology = write_network(self.work / "star", STAR, {"hub": [], **(flows or {})}, STAR_PORTS)
            self.controller = stack.enter_context(Controller(self.work / "controller.sock", version))
            target = self.controller.target if monitor is None else f"unix:{self.work}/monitor.sock"
            # The monitor goes first, so that no switch has to retry; but the links file comes from the lab.
            known = Path(str(topology)) / "links.txt"
            self.options = [*(["--links", known] if links and known.exists() else []), *(monitor or [])]
            if monitor is not None:
                self.monitor = self.stack.enter_context(Monitor(self.work, self.controller.target, *self.options))
                stack.callback(self.stack.close)
            self.lab = stack.enter_context(Lab(self.work, topology, *lab, controller=target))
            if monitor is not None and ready:
                self.await_ready()
            self._rest = stack.pop_all()

    def await_ready(self, since: float = 0) -> None:
        self.monitor.expect("ready", since, 120, switches=len(self.lab.dp_ids), links=self.lab.info["links"])

    def restart_monitor(self) -> None:
        self.monitor = self.stack.enter_context(Monitor(self.work, self.controller.target, *self.options))
        self.await_ready()

    def session(self, name: str = "hub") -> Session:
        return self.controller.session(self.lab.dp_ids[name])

    def close(self) -> None:
        self.stack.close()
        self._rest.close()
