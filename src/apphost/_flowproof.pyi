"""The types of the module that module.cc builds in."""
from typing import Any, Callable, Optional, TypedDict

from flowproof_check.application import Application
from flowproof_check.findings import Finding
from flowproof_check.properties import Properties
from flowproof_check.scenario import Scenario

PROPERTIES: list[str]
MAX_HOSTS: int
MAX_SWITCHES: int
NamedFrame = tuple[str, bytes]
GoesOn = Callable[[int, int, int], bool]  # states, transitions, depth

class Error(Exception): ...

class Event(TypedDict, total=False):
    kind: str
    node: int
    port: int
    reason: int
    table: int
    length: int
    buffer_id: int
    cookie: int
    metadata: int
    tunnel: int
    frame: bytes
    request: bytes
    error: str
    ports: list[tuple[int, int, bool]]  # number, config, whether it is up
    rules: list[tuple[str, bytes, bytes]]  # text, and the messages that gave the match and the actions
    groups: list[bytes]

class Observation(TypedDict, total=False):
    kind: str
    node: int
    port: int
    packet: Optional[NamedFrame]
    detail: str
    event: Event
    message: bytes
    rule: str

class Switch(TypedDict):
    rules: list[str]
    buffered: list[NamedFrame]

class Step(TypedDict, total=False):
    kind: str
    place: int
    subject: int
    choice: int
    outgoing: tuple[bytes, bool, int]
    observations: list[Observation]
    switches: list[Switch]  # after the step

class Replay(TypedDict):
    steps: list[Step]
    joining: int
    skipped: int
    violation: Optional[dict[str, str]]
    shortest: bool

class Result(TypedDict):
    states: int
    transitions: int
    depth: int
    exhausted: bool
    narrowed: bool
    complete: bool
    violations: int
    remarks: list[dict[str, str]]

class Checker:
    def __init__(self, scenario: Scenario, application: Application, properties: Optional[Properties]) -> None: ...
    def search(self, options: dict[str, Any], goes_on: GoesOn) -> Result: ...
    def counterexample(self, number: int, goes_on: GoesOn) -> Replay: ...
    def replay(self, steps: list[Step], only: Optional[Finding]) -> Replay: ...

def read_input(path: str, limit: int) -> bytes: ...
def parse_topology(name: str, text: str) -> tuple[list[str], list[tuple[int, int, int, int]]]: ...
def printable(text: str) -> str: ...
def describe(message: bytes) -> str: ...
