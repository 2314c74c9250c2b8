"""A controller that does only what a script tells it to."""
import itertools
import queue
import socket
import struct
import threading
import time
from pathlib import Path
from typing import Iterable, Optional

from . import wire
from .base import Resource, wait_for
from .wire import Message


class Session:
    """The controller's end of one switch's connection."""

    def __init__(self, connection: socket.socket, version: int) -> None:
        self.connection = connection
        self.version = version
        self.dp_id: Optional[int] = None
        self.received: list[Message] = []
        self.closed = False
        self.reading = threading.Event()
        self.reading.set()
        self._waiting: dict[int, queue.SimpleQueue[tuple[Message, float]]] = {}
        self._xids = itertools.count(0x1000000)
        self._lock = threading.Lock()
        self.send([Message(version, wire.HELLO, 1), Message(version, wire.FEATURES_REQUEST, 2)])
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        for message in wire.read_messages(self.connection):
            self.reading.wait()
            self.received.append(message)
            if message.type == wire.ECHO_REQUEST:
                self.send([message._replace(type=wire.ECHO_REPLY)])
            elif message.type == wire.FEATURES_REPLY and self.dp_id is None:
                self.dp_id = struct.unpack_from("!Q", message.body)[0]
            elif message.xid in self._waiting:
                self._waiting[message.xid].put((message, time.monotonic()))
        self.closed = True

    def send(self, messages: Iterable[Message]) -> None:
        with self._lock:
            self.connection.sendall(b"".join(message.pack() for message in messages))

    def ask(self, kind: int, body: bytes = b"", after: Iterable[Message] = (),
            xid: Optional[int] = None) -> "queue.SimpleQueue[tuple[Message, float]]":
        """Sends a request; its replies come to the queue, each with the time that it came."""
        xid = next(self._xids) if xid is None else xid
        replies = self._waiting[xid] = queue.SimpleQueue()
        self.send([*after, Message(self.version, kind, xid, body)])
        return replies

    def barrier(self, after: Iterable[Message] = ()) -> float:
        """Sends the messages and a barrier, and returns the time of its reply."""
        return self.ask(wire.barrier_request(self.version), after=after).get(timeout=120)[1]

    def install(self, *flows: str) -> float:
        return self.barrier(wire.encode(flows, self.version))

    def statistics(self, kind: int, body: bytes = b"") -> list[Message]:
        """All parts of the reply to a multipart request."""
        padding = bytes(2 if self.version == 1 else 6)
        replies = self.ask(wire.multipart_request(self.version), struct.pack("!H", kind) + padding + body)
        parts = [replies.get(timeout=60)[0]]
        while parts[-1].body[3] & 1:
            parts.append(replies.get(timeout=60)[0])
        return parts

    def of_type(self, kind: int) -> list[Message]:
        return [message for message in self.received if message.type == kind]

    def close(self) -> None:
        self.reading.set()
        if not self.closed:
            self.connection.shutdown(socket.SHUT_RDWR)
        self.connection.close()


class Controller(Resource):
    def __init__(self, path: Path, version: int = 4) -> None:
        self.target = f"unix:{path}"
        self.sessions: list[Session] = []
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(path))
        self._listener.listen(256)
        threading.Thread(target=self._accept, args=(version,), daemon=True).start()

    def _accept(self, version: int) -> None:
        while True:
            try:
                connection = self._listener.accept()[0]
            except OSError:
                return
            try:
                self.sessions.append(Session(connection, version))
            except OSError:
                connection.close()

    def session(self, dp_id: int) -> Session:
        return wait_for(lambda: [one for one in self.sessions if one.dp_id == dp_id and not one.closed],
                        f"switch {dp_id} at the controller")[-1]

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        for session in self.sessions:
            try:
                session.close()
            except OSError:
                pass
