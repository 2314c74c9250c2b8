"""Users' own properties: the class that they derive from, and the running of them for the search."""
import json
from typing import TYPE_CHECKING, Any, Callable, NamedTuple, NoReturn

from _flowproof import Error, describe

from . import findings, frames, heap
from .findings import Finding
from .limits import watchdog
from .loader import Loader
from .scenario import Scenario

if TYPE_CHECKING:
    from _flowproof import Observation, Switch

    from .application import Application

# Each callback, and the kind of observation that it follows.
CALLBACKS = {"on_send": "sent", "on_receive": "received", "on_arrive": "arrived", "on_forward": "forwarded",
             "on_drop": "dropped", "on_rule_added": "rule-added", "on_rule_removed": "rule-removed",
             "on_packet_in": "handling", "on_statistics": "handling", "on_message": "commanded",
             "on_handled": "handled", "on_step": "", "on_quiet": ""}


class Property:
    """Define any of the callbacks. Whatever the object holds is saved and restored with the rest of the state."""
    name = ""

    def fail(self, message: str) -> NoReturn:
        raise AssertionError(message)


class Message(NamedTuple):
    kind: str  # as "FLOW_MOD"
    text: str
    data: bytes


class Network(NamedTuple):
    app: Any
    rules: dict[str, list[str]]
    buffered: dict[str, list[frames.Packet]]


class Counters(dict[str, int]):
    """By names such as "port 2 tx_bytes"."""

    def __missing__(self, name: str) -> int:
        return 0


def load(paths: list[str], loader: Loader) -> list[Property]:
    result = []
    for number, path in enumerate(paths):
        module = loader.load(path, f"property_file_{number}")
        kinds = [one for one in vars(module).values()
                 if isinstance(one, type) and issubclass(one, Property) and one.__module__ == module.__name__]
        if not kinds:
            raise Error(f"{path}: no class in it derives from flowproof.Property")
        for kind in kinds:
            callbacks = {name for name in dir(kind) if name.startswith("on_")}
            if not callbacks or callbacks - CALLBACKS.keys():
                unknown = "".join(f"{name} is no callback; " for name in sorted(callbacks - CALLBACKS.keys()))
                raise Error(f"{path}: {kind.__name__}: {unknown}it must have some of {', '.join(CALLBACKS)}")
            try:
                result.append(kind())
            except Exception as error:
                raise Error(findings.explained(error)) from None
    return result


def name_of(one: Property) -> str:
    return str(one.name or type(one).__name__)


class Properties:
    def __init__(self, properties: list[Property], scenario: Scenario, application: "Application") -> None:
        self.properties, self.scenario, self.application = properties, scenario, application
        defined = {name for name in CALLBACKS if any(hasattr(one, name) for one in properties)}
        self.kinds = {CALLBACKS[name] for name in defined} - {""}
        self.watches_steps, self.watches_quiet = "on_step" in defined, "on_quiet" in defined
        self.modules = [one for one in application.runtime.loader.modules if one not in application.runtime.modules]
        self.states = [self._capture()]
        self.numbers = {self.states[0].key: 0}

    def _capture(self) -> heap.Snapshot:
        return heap.capture({**{f"{type(one).__name__} {index}": one for index, one in enumerate(self.properties)},
                             **{f"module {module.__name__}": module for module in self.modules}})

    @watchdog()
    def _run(self, state: int, calls: list[tuple[Any, ...]]) -> tuple[int, list[Finding]]:
        self.states[state].restore()
        found = []
        for name, *arguments in calls:
            for one in self.properties:
                callback: Callable[..., object] = getattr(one, name, lambda *_: None)
                try:
                    callback(*arguments)
                except AssertionError as error:
                    found.append(Finding("violation", name_of(one), "", str(error) or findings.explained(error)))
                except Exception as error:
                    raise Error(f"the property {name_of(one)} is broken: {findings.explained(error)}") from None
        self.application.runtime.loader.take_trail()
        snapshot = self._capture()
        number = self.numbers.setdefault(snapshot.key, len(self.states))
        if number == len(self.states):
            self.states.append(snapshot)
        return number, found

    def observe(self, state: int, observations: list["Observation"]) -> tuple[int, list[Finding]]:
        return self._run(state, [call for seen in observations if (call := self._call_for(seen))])

    def _call_for(self, seen: "Observation") -> tuple[Any, ...]:
        kind = seen["kind"]
        packet = frames.read(*seen["packet"]) if seen["packet"] else None
        name = next(name for name, followed in CALLBACKS.items() if followed == kind)
        if kind in ("sent", "received"):
            return name, self.scenario.hosts[seen["node"]].name, packet
        switch = self.scenario.switches[seen["node"]]
        if kind in ("arrived", "forwarded"):
            return name, switch, seen["port"], packet
        if kind == "dropped":
            return name, switch, packet
        if kind in ("rule-added", "rule-removed"):
            return name, switch, seen["rule"]
        if kind == "commanded":
            text = describe(seen["message"])
            return name, switch, Message(text.split()[0].removeprefix("OFPT_"), text, seen["message"])
        if kind == "handled":
            return (name,)
        if seen["event"]["kind"] == "packet-in":
            return "on_packet_in", switch, seen["port"], packet
        if seen["event"]["kind"] == "reply" and describe(seen["event"]["request"]).startswith("OFPST_"):
            shown = json.loads(seen["detail"] or "{}")
            return "on_statistics", switch, Counters((key.removeprefix(f"{switch} "), shown[key]) for key in shown)
        return ()

    def inspect(self, state: int, application: int, switches: list["Switch"], quiet: bool) -> tuple[int, list[Finding]]:
        self.application.restore(application)
        named = dict(zip(self.scenario.switches, switches))
        network = Network(self.application.runtime.app, {name: one["rules"] for name, one in named.items()},
                          {name: [frames.read(*packet) for packet in one["buffered"]] for name, one in named.items()})
        return self._run(state, [("on_quiet" if quiet else "on_step", network)])
