"""os-ken without sockets: its own application manager, handshake and parsers, driven one event at a time."""
import collections
import sys
import warnings
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, Optional

import os_ken.lib

from _flowproof import Error

from . import findings, heap, hub, threads
from .limits import watchdog
from .loader import Loader
from .scenario import Scenario
from .wire import Encoder

sys.modules["os_ken.lib.hub"] = os_ken.lib.hub = hub

from os_ken import exception  # noqa: E402
from os_ken.base import app_manager  # noqa: E402
from os_ken.controller import controller, event, handler, ofp_event, ofp_handler  # noqa: E402
from os_ken.ofproto import ofproto_parser, ofproto_protocol  # noqa: E402

if TYPE_CHECKING:
    from _flowproof import Event

MAX_DISPATCHES = 10_000
VERSION_NAMES = {1: "1.0", 4: "1.3"}


class Message(NamedTuple):
    node: int
    data: bytes


class Traffic:
    """What is under way inside the controller. Both are empty between steps."""

    def __init__(self) -> None:
        self.events: collections.deque[tuple[Any, Any, Any]] = collections.deque()
        self.messages: list[Message] = []


traffic = Traffic()


class Datapath(controller.Datapath):  # type: ignore[misc]
    # Counting every message would make states differ for nothing, unless the application looks at the numbers.
    counts_messages = False

    def __init__(self, node: int, version: int) -> None:
        ofproto_protocol.ProtocolDesc.__init__(self, version)
        self.node = node
        self.address = ("127.0.0.1", 40000 + node)
        self.is_active = True
        self.id = self.state = None
        self.xid = self.flow_format = 0
        self.unreplied_echo_requests: list[int] = []

    @property
    def ofp_brick(self) -> Any:
        return app_manager.lookup_service_brick(ofp_event.NAME)

    @property
    def socket(self) -> None:
        findings.refuse("a datapath's socket is not modelled")

    def __hash__(self) -> int:
        return self.node

    def __repr__(self) -> str:
        return f"<Datapath {self.id}>"

    def send_msg(self, msg: Any, close_socket: bool = False) -> Any:
        if not self.counts_messages and isinstance(msg, ofproto_parser.MsgBase) and msg.xid is None:
            msg.set_xid(0)
        return super().send_msg(msg, close_socket)

    def send(self, buf: Any, close_socket: bool = False) -> bool:
        if close_socket:
            self.close()
        traffic.messages.append(Message(self.node, bytes(buf)))
        return True

    def close(self) -> None:
        findings.refuse("closing the connection to a switch is not modelled")


def _require_app(name: str, api_style: bool = False) -> None:
    """os-ken's own counts frames to find the importing module, and ours would mislead it."""
    frame = findings.user_frame()
    if frame:
        frame.f_globals.setdefault("_REQUIRED_APP", []).append(name)


def _adapt_os_ken() -> None:
    app = app_manager.OSKenApp
    app._send_event = lambda self, ev, state: traffic.events.append((self, ev, state))
    app.start = ofp_handler.OFPHandler.start = lambda self: None
    app_manager.RyuApp = app
    app_manager.require_app = _require_app
    send_request = app.send_request

    def request_if_served(self: Any, request: Any) -> Any:
        if request.dst not in app_manager.SERVICE_BRICKS:
            findings.refuse(f'this request would wait for ever: no application called "{request.dst}" is loaded')
        return send_request(self, request)
    app.send_request = request_if_served
    exception.RyuException = exception.OSKenException


class Runtime:
    def __init__(self, path: str, loader: Loader) -> None:
        """Loads the application's module; start() makes its objects. Raises Error."""
        _adapt_os_ken()
        warnings.simplefilter("ignore")
        self.path, self.loader = path, loader
        self.module_name = self._load()
        self.manager = app_manager.AppManager.get_instance()
        self.manager.load_apps(list(dict.fromkeys([self.module_name, ofp_handler.__name__])))
        if self.module_name not in self.manager.applications_cls:
            raise Error(f"{path}: no class in it derives from OSKenApp or RyuApp")
        if any(kind.__module__ == "os_ken.lib.stplib"
               for kind in (*self.manager.applications_cls.values(), *self.manager.contexts_cls.values())):
            raise Error(f"{path}: stplib is not modelled: its ports stay blocked for longer than a search lasts")
        self._note_idle_classes()
        self.modules = list(loader.modules)
        self.datapaths: list[Datapath] = []
        self.late_modules: list[heap.Snapshot] = []
        threads.scheduler.capture = self.capture
        threads.scheduler.serve_requests = self._serve_requests

    def _load(self) -> str:
        file, package = Path(self.path).resolve(), Path(os_ken.__file__).resolve().parent
        if file.is_relative_to(package) and file.is_file():
            # Its other parts know it by this name, and would load a second copy.
            findings.notes["no lines are counted, and no paths found, in os-ken's own code"] = None
            return ".".join(file.relative_to(package.parent).with_suffix("").parts)
        name = Path(self.path).name.split(".")[0]
        name = name if name not in sys.modules and name.isidentifier() else "application_under_check"
        self.loader.load(self.path, name)
        return name

    def _note_idle_classes(self) -> None:
        chosen = self.manager.applications_cls[self.module_name]
        started = [chosen, *self.manager.contexts_cls.values()]
        for kind in vars(sys.modules[self.module_name]).values():
            is_app = isinstance(kind, type) and issubclass(kind, app_manager.OSKenApp)
            if is_app and kind.__module__ == self.module_name and not any(issubclass(one, kind) for one in started):
                findings.notes[f"{kind.__name__} is not checked: of the applications in one file, os-ken starts only "
                               f"the first by name, {chosen.__name__}"] = None

    def choose_version(self, wanted: Optional[int]) -> int:
        versions = {wanted} if wanted else set(VERSION_NAMES)
        for kind in (*self.manager.applications_cls.values(), *self.manager.contexts_cls.values()):
            versions &= set(getattr(kind, "OFP_VERSIONS", None) or versions)
        if not versions:
            raise Error(f"{self.path}: its OFP_VERSIONS lack OpenFlow "
                        f"{VERSION_NAMES[wanted] if wanted else '1.0 and 1.3, which are the versions modelled'}")
        if len(versions) == 1:
            return versions.pop()
        # One that reads msg.in_port and knows no instructions was written for 1.0, and just does not say so.
        names = self.loader.names
        version = 1 if "in_port" in names and not any(name.startswith("OFPInstruction") for name in names) else 4
        findings.notes[f"OFP_VERSIONS leaves a choice, and the switches speak OpenFlow {VERSION_NAMES[version]}; "
                       "--openflow picks the other"] = None
        return version

    def connect(self, scenario: Scenario) -> None:
        self.scenario = scenario
        Datapath.counts_messages = "xid" in self.loader.names
        self.datapaths = [Datapath(node, scenario.version) for node in range(len(scenario.switches))]
        self.encoders = [Encoder(scenario.version, name, dpid, scenario.buffers)
                         for name, dpid in zip(scenario.switches, scenario.dpids)]
        self.loader.on_load = self._adopt

    def _adopt(self, module: ModuleType) -> None:
        """A handler has imported a module. In states from before, it is as it is now."""
        self.modules.append(module)
        self.late_modules.append(heap.capture({module.__name__: module}))

    @property
    def app(self) -> Any:
        kind = self.manager.applications_cls[self.module_name]
        return next((one for one in self.manager.applications.values() if type(one) is kind), None)

    def capture(self) -> heap.Snapshot:
        # Roots are walked in the order of their names, and what cannot be captured is named by the first way to it.
        roots: dict[str, object] = {type(app).__name__: app for app in self.manager.applications.values()}
        roots.update({f"module {module.__name__}": module for module in self.modules})
        roots["~"] = (app_manager.SERVICE_BRICKS, self.manager.applications, self.manager.contexts, self.datapaths,
                      traffic)
        roots["threads"] = threads.state
        try:
            return heap.capture(roots)
        except Error as error:
            raise Error(f"{self.path}: {error}") from None

    def restore(self, snapshot: heap.Snapshot) -> None:
        for late in self.late_modules:
            late.restore()
        snapshot.restore()

    @watchdog()
    def start(self) -> None:
        try:
            self.manager.instantiate_apps(**self.manager.create_contexts())
        except Exception as error:
            findings.raise_any_refusal()
            raise Error(f"the application does not start: {findings.explained(error)}") from None

    def parse(self, given: "Event") -> Any:
        data = self.encoders[given["node"]].encode(given)
        message = ofproto_parser.msg(self.datapaths[given["node"]], *ofproto_parser.header(data), bytearray(data))
        if message is None:
            raise Error(f"os-ken cannot parse this message of the switch model: {data.hex()}")
        return message

    def receive(self, message: Any) -> None:
        """As the receiving loop of a datapath does."""
        datapath = message.datapath
        if datapath.state is None:
            datapath.set_state(handler.HANDSHAKE_DISPATCHER)
            datapath.set_state(handler.CONFIG_DISPATCHER)
        ev = ofp_event.ofp_msg_to_ev(message)
        # It is read from the real clock.
        if "timestamp" in self.loader.names:
            ev.timestamp = threads.now()
        else:
            ev.timestamp = threads.START_OF_TIME
        datapath.ofp_brick.send_event_to_observers(ev, datapath.state)
        for one in list(datapath.ofp_brick.get_handlers(ev, datapath.state)):
            one(ev)

    @watchdog()
    def settle(self) -> tuple[list[Message], list[BaseException]]:
        """Runs handlers and threads until all wait, and gives what they sent and raised."""
        threads.scheduler.naps = 0
        for _ in range(MAX_DISPATCHES):
            if traffic.events:
                self._dispatch(*traffic.events.popleft())
            elif not threads.scheduler.run_one():
                break
        else:
            raise Error(f"{self.path}: its handlers and threads keep waking each other, and never wait")
        findings.raise_any_refusal()
        messages, errors = traffic.messages[:], threads.scheduler.errors[:]
        traffic.messages.clear()
        threads.scheduler.errors.clear()
        return messages, errors

    def _dispatch(self, app: Any, ev: Any, state: Any) -> None:
        for one in list(app.get_handlers(ev, state)):
            try:
                one(ev)
            except BaseException as error:
                threads.scheduler.errors.append(error)
        if type(app).__module__ == "os_ken.topology.switches":
            self._tell_links(app)

    def _serve_requests(self) -> None:
        """Someone is about to wait, perhaps for another application's reply."""
        for waiting in [one for one in traffic.events if isinstance(one[1], event.EventRequestBase)]:
            traffic.events.remove(waiting)
            self._dispatch(*waiting)

    def _tell_links(self, switches: Any) -> None:
        """Does for os-ken's topology service what its LLDP would under --observe-links, but at once."""
        topology = sys.modules[type(switches).__module__]
        for link in self.scenario.links:
            ends = [switches._get_port(self.scenario.dpids[node], port) for node, port in link]
            if any(end is None for end in ends):
                continue
            is_up = all(end.is_live() for end in ends)
            for one in (topology.Link(*ends), topology.Link(*reversed(ends))):
                if is_up and one not in switches.links:
                    switches.links[one] = threads.START_OF_TIME
                    switches.send_event_to_observers(topology.event.EventLinkAdd(one))
                elif not is_up and one in switches.links:
                    del switches.links[one]
                    switches.send_event_to_observers(topology.event.EventLinkDelete(one))
