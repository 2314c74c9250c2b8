"""The messages that switches send, as bytes, so that os-ken's own parser makes the application's events."""
import struct
from typing import TYPE_CHECKING, Any, NamedTuple

from os_ken.ofproto import ofproto_v1_0, ofproto_v1_3

from _flowproof import Error, describe

if TYPE_CHECKING:
    from _flowproof import Event

ERROR_TYPES = {"OFPBRC": "BAD_REQUEST", "OFPBAC": "BAD_ACTION", "OFPBIC": "BAD_INSTRUCTION", "OFPBMC": "BAD_MATCH",
               "OFPFMFC": "FLOW_MOD_FAILED", "OFPGMFC": "GROUP_MOD_FAILED", "OFPPMFC": "PORT_MOD_FAILED",
               "OFPMMFC": "METER_MOD_FAILED"}
GIGABIT_COPPER = 1 << 5
BUFFERS, TABLES = 256, 254


class FlowParts(NamedTuple):
    match: bytes
    actions: bytes
    cookie: int
    table: int
    idle_timeout: int
    hard_timeout: int
    priority: int
    flags: int


def flow_parts(match_from: bytes, actions_from: bytes) -> FlowParts:
    if match_from[1] != ofproto_v1_0.OFPT_FLOW_MOD or actions_from[1] != ofproto_v1_0.OFPT_FLOW_MOD:
        raise Error("the switch model cannot report on rules that were added by Nicira's flow messages")
    if match_from[0] == ofproto_v1_0.OFP_VERSION:
        cookie, idle, hard, priority = struct.unpack_from("!Q2xHHH", match_from, 48)
        return FlowParts(match_from[8:48], actions_from[72:], cookie, 0, idle, hard, priority, 0)

    def match_end(message: bytes) -> int:
        return 48 + (int.from_bytes(message[50:52], "big") + 7) // 8 * 8
    cookie, table, idle, hard, priority, flags = struct.unpack_from("!Q8xBxHHH12xH", match_from, 8)
    return FlowParts(match_from[48:match_end(match_from)], actions_from[match_end(actions_from):], cookie, table, idle,
                     hard, priority, flags)


class Encoder:
    """For one switch. Counters are zero."""

    def __init__(self, version: int, name: str, dpid: int, buffers: bool) -> None:
        self.is_old = version == ofproto_v1_0.OFP_VERSION
        self.ofp: Any = ofproto_v1_0 if self.is_old else ofproto_v1_3
        self.name, self.dpid, self.buffers = name, dpid, buffers

    def message(self, kind: int, body: bytes, request: bytes = bytes(8)) -> bytes:
        return struct.pack("!BBH", self.ofp.OFP_VERSION, kind, 8 + len(body)) + request[4:8] + body

    def encode(self, event: "Event") -> bytes:
        encoders = {"join": self.features, "packet-in": self.packet_in, "reply": self.reply, "error": self.error,
                    "flow-removed": self.flow_removed, "port-status": self.port_status}
        return encoders[event["kind"]](event)

    def ports(self, event: "Event") -> bytes:
        result = b""
        for number, config, is_up in event["ports"]:
            address = struct.pack("!HHH", 0x0200, self.dpid & 0xffff, number)
            name = f"{self.name}-eth{number}".encode()[:15]
            if self.is_old:
                result += struct.pack("!H6s16sIII12x", number, address, name, config, not is_up, GIGABIT_COPPER)
            else:
                state = self.ofp.OFPPS_LIVE if is_up else self.ofp.OFPPS_LINK_DOWN
                result += struct.pack("!I4x6s2x16sIII12xII", number, address, name, config, state, GIGABIT_COPPER,
                                      10 ** 6, 10 ** 6)
        return result

    def features(self, event: "Event") -> bytes:
        flow_table_and_port_statistics = 7
        body = struct.pack("!QIB3xII", self.dpid, BUFFERS * self.buffers, TABLES, flow_table_and_port_statistics,
                           0xfff * self.is_old)
        return self.message(self.ofp.OFPT_FEATURES_REPLY, body + (self.ports(event) if self.is_old else b""),
                            event["request"] or bytes(8))

    def packet_in(self, event: "Event") -> bytes:
        port = event["port"]
        if self.is_old:
            head = struct.pack("!IHHBx", event["buffer_id"], event["length"], port, event["reason"])
        else:
            fields = struct.pack("!II", self.ofp.OXM_OF_IN_PORT, port | 0xffff0000 if port >= 0xff00 else port)
            for oxm, value in ((self.ofp.OXM_OF_METADATA, event["metadata"]),
                               (self.ofp.OXM_OF_TUNNEL_ID, event["tunnel"])):
                fields += struct.pack("!IQ", oxm, value) if value else b""
            head = struct.pack("!IHBBQHH", event["buffer_id"], event["length"], event["reason"], event["table"],
                               event["cookie"], self.ofp.OFPMT_OXM, 4 + len(fields))
            head += fields + bytes(-(4 + len(fields)) % 8 + 2)
        return self.message(self.ofp.OFPT_PACKET_IN, head + event["frame"])

    def error(self, event: "Event") -> bytes:
        kind = getattr(self.ofp, "OFPET_" + ERROR_TYPES.get(event["error"].split("_")[0], ""), None)
        code = getattr(self.ofp, event["error"], None)
        if kind is None or code is None:
            kind, code = self.ofp.OFPET_BAD_REQUEST, self.ofp.OFPBRC_EPERM
        request = event["request"]
        return self.message(self.ofp.OFPT_ERROR, struct.pack("!HH", kind, code) + request[:64], request)

    def flow_removed(self, event: "Event") -> bytes:
        flow, reason = flow_parts(*event["rules"][0][1:]), event["reason"]
        age = {0: flow.idle_timeout, 1: flow.hard_timeout}.get(reason, 1)
        if self.is_old:
            body = flow.match + struct.pack("!QHBxI4xH18x", flow.cookie, flow.priority, reason, age, flow.idle_timeout)
        else:
            body = struct.pack("!QHBBI4xHH16x", flow.cookie, flow.priority, reason, flow.table, age, flow.idle_timeout,
                               flow.hard_timeout) + flow.match
        return self.message(self.ofp.OFPT_FLOW_REMOVED, body)

    def port_status(self, event: "Event") -> bytes:
        return self.message(self.ofp.OFPT_PORT_STATUS, struct.pack("!B7x", self.ofp.OFPPR_MODIFY) + self.ports(event))

    def reply(self, event: "Event") -> bytes:
        request = event["request"]
        kind, body = request[1], request[8:]
        if kind == self.ofp.OFPT_FEATURES_REQUEST:
            return self.features(event)
        if kind == self.ofp.OFPT_GET_CONFIG_REQUEST:
            body = struct.pack("!HH", 0, event["length"])
        elif kind == (self.ofp.OFPT_STATS_REQUEST if self.is_old else self.ofp.OFPT_MULTIPART_REQUEST):
            head = request[8:10] + bytes(2 if self.is_old else 6)
            body = head + self.statistics(int.from_bytes(request[8:10], "big"), request[8 + len(head):], event)
        return self.message(kind + 1, body, request)

    def statistics(self, kind: int, request: bytes, event: "Event") -> bytes:
        ofp = ofproto_v1_3  # which numbers the kinds of 1.0 alike
        if kind == ofp.OFPMP_DESC:
            return struct.pack("!256s256s256s32s256s", b"flowproof", b"model", b"", b"", self.name.encode())
        if kind == ofp.OFPMP_FLOW:
            return b"".join(self.flow_record(flow_parts(*rule[1:])) for rule in event["rules"])
        if kind == ofp.OFPMP_AGGREGATE:
            return struct.pack("!16xI4x", len(event["rules"]))
        if kind == ofp.OFPMP_PORT_STATS:
            wanted = int.from_bytes(request[:2] if self.is_old else request[2:4], "big")
            return b"".join(struct.pack("!H102x" if self.is_old else "!I108x", number)
                            for number, _, _ in event["ports"] if wanted in (number, 0xffff))
        if kind == ofp.OFPMP_PORT_DESC:
            return self.ports(event)
        if kind == ofp.OFPMP_GROUP_DESC:
            return b"".join(struct.pack("!H", len(group) - 8) + group[10:] for group in event["groups"])
        if kind == ofp.OFPMP_GROUP:
            return b"".join(struct.pack("!H2x4s32x", 40, group[12:16]) for group in event["groups"]
                            if request[:4] in (group[12:16], struct.pack("!I", ofp.OFPG_ALL)))
        if kind == ofp.OFPMP_TABLE:
            tables = [flow_parts(*rule[1:]).table for rule in event["rules"]]
            return b"".join(struct.pack("!B43xI16x" if self.is_old else "!B3xI16x", table, tables.count(table))
                            for table in sorted({0, *tables}))
        if kind == ofp.OFPMP_QUEUE:
            return b""
        raise Error(f"{self.name}: the switch model lacks this request: {describe(event['request'])}")

    def flow_record(self, flow: FlowParts) -> bytes:
        if self.is_old:
            body = struct.pack("!2x40s8xHHH6xQ16x", flow.match, flow.priority, flow.idle_timeout, flow.hard_timeout,
                               flow.cookie)
        else:
            body = struct.pack("!B9xHHHH4xQ16x", flow.table, flow.priority, flow.idle_timeout, flow.hard_timeout,
                               flow.flags, flow.cookie) + flow.match
        return struct.pack("!H", 2 + len(body) + len(flow.actions)) + body + flow.actions
