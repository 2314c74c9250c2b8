"""The application as the search sees it: numbered states, and what each event does to each."""
import functools
import json
from typing import TYPE_CHECKING, Any, Callable, NamedTuple, Optional

from . import counters, findings, frames, parsing, paths, solver, terms, threads
from .discovery import Discovery
from .findings import Finding
from .heap import Snapshot
from .paths import Path, Values
from .runtime import Message, Runtime
from .scenario import Outgoing, Place
from .terms import Condition

if TYPE_CHECKING:
    from _flowproof import Event

# An OpenFlow 1.3 output to the controller that asks for no buffer.
UNBUFFERED_OUTPUT = bytes.fromhex("00000010" "fffffffd" "ffff")


class Reaction(NamedTuple):
    state: int
    due: bool
    idles: bool
    sleeping: bool
    messages: tuple[Message, ...]
    findings: tuple[Finding, ...]
    inputs: str


class State(NamedTuple):
    snapshot: Snapshot
    floors: Values  # the latest values of the counters that the application has kept


def _solve_inputs(conditions: tuple[Condition, ...], path: Path) -> Optional[Values]:
    names = {name for one in conditions if isinstance(one, terms.Term) for name in one.variables}
    facts = {tied: fact for tied, fact in path.facts.items() if tied & names}
    inputs = [path.inputs[name] for name in sorted(names.union(*facts)) if name in path.inputs]
    # Small values read better, and leave counters room to grow.
    return solver.solve((*conditions, *facts.values()), tuple(
        (terms.equal(term, usual), *(terms.less(term, 10 ** digits) for digits in range(1, 13)))
        for term, usual, _ in inputs))


class Application:
    def __init__(self, runtime: Runtime, ticks: int, same_flow: Optional[Callable[[Any, Any], Any]]) -> None:
        parsing.adapt_os_ken()
        self.runtime, self.ticks = runtime, ticks
        self.is_same_flow = same_flow or _same_conversation
        self.discovery = Discovery(runtime)
        self.states = [State(runtime.capture(), {})]
        self.numbers: dict[object, int] = {}
        self.runs = 0
        # Whether an input that the application keeps, without deciding on it at once, is also tried at a high value.
        self.varies_stored_inputs = False

    def restore(self, state: int) -> None:
        self.runtime.restore(self.states[state].snapshot)

    def react(self, state: int, event: "Event") -> list[Reaction]:
        reactions: dict[object, Reaction] = {}
        high: list[Values] = []
        run = functools.partial(self._run, state, event, high)
        for _, reaction in paths.explore(run, [{}], _solve_inputs, lambda path: high):
            reactions.setdefault(reaction[:-1], reaction)
        return list(reactions.values())

    def _run(self, state: int, event: "Event", high: list[Values]) -> Reaction:
        path, floors = paths.current, self.states[state].floors
        self.runs += 1
        self.restore(state)
        # The hooks around a draw are entered before the draw itself could turn them on.
        path.is_symbolic = self.runtime.loader.draws_numbers
        self._begin(event, floors)
        messages, errors = self.runtime.settle()
        self.runtime.loader.take_trail()
        if not self.discovery.has_begun and event["kind"] != "packet-in":
            self.discovery.first_messages.update((message.data, None) for message in messages)
        if event["kind"] == "join" and any(UNBUFFERED_OUTPUT in message.data for message in messages):
            self.discovery.is_buffered = False

        snapshot = self.runtime.capture()
        kept = {name for value in snapshot.symbolic for term in value.terms() for name in term.variables}
        kept = kept.union(*(tied for tied in path.facts if tied & kept))
        for value in snapshot.symbolic:
            value.age()
        if not high and (path.lost or kept and self.varies_stored_inputs):
            high.append({name: value for name, (_, _, value) in path.inputs.items()})
        floors = {**floors, **{name: value for name, value in path.counters.items() if name in kept}}
        floors = {name: value for name, value in floors.items() if value or name.endswith("duration_sec")}
        number = self.numbers.setdefault((snapshot.key, frozenset(floors.items())), len(self.states))
        if number == len(self.states):
            self.states.append(State(snapshot, floors))
        return Reaction(number, *self._timers(), tuple(messages), tuple(map(findings.exception_finding, errors)),
                        json.dumps(path.shown) if path.shown else "")

    def _begin(self, event: "Event", floors: Values) -> None:
        scheduler, kind = threads.scheduler, event["kind"]
        if kind == "start":
            self.runtime.start()
        elif kind == "timer":
            thread = scheduler.next_due(self.ticks)
            assert thread
            threads.state.wakes[thread.name] = threads.state.wakes.get(thread.name, 0) + 1
            paths.current.shown["thread"] = thread.name
            scheduler.wake(thread)
        elif kind == "linger":
            for thread in scheduler.sleepers():
                scheduler.wake(thread)
        elif kind == "idle":
            threads.state.elapsed += threads.IDLE_SECONDS
            threads.state.has_idled = True
        else:
            message = self.runtime.parse(event)
            if kind in ("reply", "flow-removed"):
                counters.make_symbolic(message, self.runtime.scenario.switches[event["node"]],
                                       [text.split(" actions=")[0] for text, _, _ in event["rules"]], floors)
            self.runtime.receive(message)

    def _timers(self) -> tuple[bool, bool, bool]:
        due, sleeping = threads.scheduler.next_due(self.ticks), bool(threads.scheduler.sleepers())
        if sleeping and not due:
            findings.notes[f"a thread could wake more often than --ticks {self.ticks} allows"] = None
        idles = threads.state.was_read and not threads.state.has_idled and not sleeping and self.ticks > 0
        return due is not None, idles, sleeping

    def discover(self, state: int, host: int, node: int, port: int) -> list[Outgoing]:
        guesses = self.discovery.guesses

        def restore() -> None:
            self.runs += 1
            self.restore(state)

        packets = self.discovery.packets(restore, host, Place(node, port))
        self.runs -= self.discovery.guesses - guesses  # which have a budget of their own
        return packets

    def same_flow(self, frame: bytes, other: bytes) -> bool:
        return bool(self.is_same_flow(frames.read("", frame), frames.read("", other)))


def _same_conversation(one: frames.Packet, other: frames.Packet) -> bool:
    def ends(packet: frames.Packet) -> set[object]:
        return {(packet.ip_src or packet.eth_src, packet.src_port), (packet.ip_dst or packet.eth_dst, packet.dst_port)}
    return ends(one) == ends(other)
