"""Tells a run step by step, as the JSON of a trace. Text and diagrams are made from that."""
import json
import re
from typing import TYPE_CHECKING, Any, Optional

from _flowproof import describe

from . import frames
from .scenario import Place, Scenario
from .threads import IDLE_SECONDS

if TYPE_CHECKING:
    from _flowproof import Event, Observation, Step

Json = dict[str, Any]
CONTROLLER = "controller"
MOVE_KEYS = ("kind", "place", "subject", "choice")


def message_text(message: bytes) -> str:
    """As ovs-ofctl prints it, but on one line and without what is the same everywhere."""
    lines = describe(message).splitlines()
    text = lines[0] if "PACKET_OUT" in lines[0] else " ".join(line.strip() for line in lines)
    text = re.sub(r" \((OF1\.\d|xid=0x0)\)| data_len=\d+| out_port:0\b| out_group:0\b", "", text)
    kind, rest = re.split(r"(?=[ :]|$)", text, maxsplit=1)
    suffix = " statistics" if kind.startswith("OFPST_") else ""
    return (re.sub("^(OFPT|OFPST|NXT)_", "", kind).lower().replace("_", "-") + suffix + rest).rstrip(": ")


def event_text(event: "Event", packet: str) -> str:
    kind = event["kind"]
    if kind == "packet-in":
        buffer = f"buffer {event['buffer_id']:#x}" if event["buffer_id"] != 0xffffffff else "not buffered"
        cut = f", {len(event['frame'])} of {event['length']} bytes" if len(event["frame"]) < event["length"] else ""
        reason = "by a rule" if event["reason"] else "no match"
        return f"packet-in for {packet} (port {event['port']}, {reason}, {buffer}{cut})"
    if kind == "reply":
        return message_text(event["request"]).split(":")[0].replace("request", "reply")
    if kind == "flow-removed":
        return f"flow-removed for {event['rules'][0][0]}"
    if kind == "port-status":
        return f"port-status: port {event['port']} is {'up' if event['ports'][0][2] else 'down'}"
    return f"error {event['error']}" if kind == "error" else "features"


class Narrator:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.peers = {near: far for a, b in scenario.links for near, far in ((a, b), (b, a))}
        self.owners = {place: host.name for host in scenario.hosts for place in host.places}
        self.places = [host.places[0] for host in scenario.hosts]
        self.frames: dict[str, bytes] = {}  # as each packet was last described

    def step(self, step: "Step") -> Json:
        if step["kind"] == "relocate":
            places = self.scenario.hosts[step["place"]].places
            self.places[step["place"]] = places[places.index(self.places[step["place"]]) + 1]
        events = [told for seen in step["observations"] if (told := self._event(seen))]
        if step["kind"] == "calm":
            events.insert(0, {"kind": "calm", "at": CONTROLLER, "text": "has had time to notice the change"})
        if step["kind"] == "relocate":
            events.insert(0, {"kind": "move", "at": self.scenario.hosts[step["place"]].name, "text": "moves"})
        move: Json = {key: value for key, value in step.items() if key in MOVE_KEYS}
        if "outgoing" in step:
            move.update(frame=step["outgoing"][0].hex(), owed=step["outgoing"][1])
        actor = events[0]["at"]
        text = "; ".join(one["text"] if one["at"] == actor else f"{one['at']}: {one['text']}" for one in events)
        return {"actor": actor, "text": text, "events": events, "move": move}

    def _packet(self, seen: "Observation") -> str:
        """Its name, with its headers when they are new."""
        if not seen["packet"]:
            return ""
        name, frame = seen["packet"]
        is_new = self.frames.get(name) != frame and seen["kind"] in ("sent", "forwarded", "commanded")
        if is_new:
            self.frames[name] = frame
        return f"{name} [{frames.read(name, frame)}]" if is_new else name

    def _event(self, seen: "Observation") -> Optional[Json]:
        kind, node, port, packet = seen["kind"], seen["node"], seen["port"], self._packet(seen)
        told: Json = {"kind": kind}
        if seen["packet"]:
            told.update(packet=seen["packet"][0], frame=seen["packet"][1].hex())
        if "message" in seen:
            told.update(message=seen["message"].hex())
        if kind == "sent":
            place = self.places[node]
            return {**told, "at": self.scenario.hosts[node].name, "to": self.scenario.switches[place.node],
                    "port": place.port, "text": f"sends {packet}"}
        if kind == "received":
            return {**told, "at": self.scenario.hosts[node].name, "text": f"receives {packet}"}
        switch = self.scenario.switches[node]
        if kind == "handling":
            return {**told, "at": CONTROLLER, **self._handling(seen, switch, packet)}
        if kind == "commanded":
            text = f"sends {switch} {message_text(seen['message'])}" + (f" with {packet}" if packet else "")
            return {**told, "at": CONTROLLER, "to": switch, "text": text}
        if kind == "handled":
            return None
        return {**told, "at": switch, **({"port": port} if port else {}), **self._at_switch(seen, packet)}

    @staticmethod
    def _handling(seen: "Observation", switch: str, packet: str) -> Json:
        event, inputs = seen["event"], json.loads(seen["detail"] or "{}")
        own = {"start": "starts", "timer": f"wakes the thread {inputs.pop('thread', '')}",
               "linger": "wakes its threads once more", "idle": f"is idle for {IDLE_SECONDS} seconds"}
        values = ", ".join(f"{name.removeprefix(switch + ' ')} = {value}" for name, value in inputs.items())
        suffix = f", with {values}" if values else ""
        if event["kind"] in own:
            return {"text": own[event["kind"]] + suffix}
        what = f"packet-in for {packet}" if packet else event_text(event, packet)
        return {"from": switch, "text": f"handles {switch}'s {what}{suffix}"}

    def _at_switch(self, seen: "Observation", packet: str) -> Json:
        kind, port, detail = seen["kind"], seen["port"], seen["detail"]
        if kind == "forwarded":
            here = Place(seen["node"], port)
            far = self.peers.get(here)
            to = self.scenario.switches[far.node] if far else self.owners[here]
            return {"to": to, **({"far_port": far.port} if far else {}), "ignored": bool(detail),
                    "text": f"sends {packet} out of port {port} to {to}" + (", which ignores it" if detail else "")}
        if kind == "raised":
            return {"to": CONTROLLER, "event": seen["event"]["kind"],
                    "text": f"sends the controller: {event_text(seen['event'], packet)}"}
        if kind == "applied":
            return {"from": CONTROLLER, "text": f"applies the {message_text(seen['message']).split(':')[0]}"}
        if kind in ("rule-added", "rule-removed"):
            return {"rule": seen["rule"], "text": f"the rule {seen['rule']} {detail or 'is in place'}"}
        return {"text": {"arrived": f"takes {packet} from port {port}", "dropped": f"drops {packet}: {detail}",
                         "mishap": f"at port {port}, {detail} {packet}".strip()}[kind]}
