"""Makes the counters of a statistics reply, or of a removed rule, symbolic."""
from typing import Any

from . import paths, terms
from .numbers import integer

# Each count of packets, with the count of their bytes.
PACKETS = {"rx_packets": "rx_bytes", "tx_packets": "tx_bytes", "packet_count": "byte_count"}
COUNTERS = (*PACKETS, *PACKETS.values(), "rx_dropped", "tx_dropped", "rx_errors", "tx_errors", "rx_frame_err",
            "rx_over_err", "rx_crc_err", "collisions")
BITS = 44
BUSY = 1 << 40


def _tie(packets: terms.Term, octets: terms.Term) -> None:
    """No bytes come without a packet, and no packet without bytes."""
    paths.current.facts[packets.variables | octets.variables] = terms.all_of([
        terms.negation(terms.less(octets, packets)), terms.implies(terms.equal(packets, 0), terms.equal(octets, 0))])


def _with_counters(record: Any, label: str, floors: dict[str, int]) -> Any:
    path, values, grown = paths.current, {}, {}
    for field in (*COUNTERS, "duration_sec"):
        if not hasattr(record, field):
            continue
        # A counter never falls below what the application remembers of it, and time never stands still.
        name, is_age = f"{label} {field}", field == "duration_sec"
        # Only a rule can be less than a second old.
        is_new = is_age and hasattr(record, "match") and name not in floors
        floor = floors.get(name, 0) + (is_age and not is_new)
        high = BUSY // 1000 if field in PACKETS else BUSY * (field in PACKETS.values())
        growth, grown[field] = path.input(name, 20 if is_age else BITS, int(is_new), high or int(is_new))
        values[field] = integer(floor + growth, terms.arithmetic("add", grown[field], floor))
        path.counters[name] = floor + growth
        if floor + growth != is_age and (is_new or not is_age):
            path.shown[name] = floor + growth
    for packets, octets in PACKETS.items():
        if packets in grown:
            _tie(grown[packets], grown[octets])
    if hasattr(record, "duration_nsec"):
        values["duration_nsec"] = 500_000_000
    if not isinstance(record, tuple):
        vars(record).update(values)
    elif values:
        return record._replace(**values)  # type: ignore[attr-defined]
    return record


def make_symbolic(message: Any, switch: str, rules: list[str], floors: dict[str, int]) -> None:
    body = getattr(message, "body", None)
    if body is None:
        if hasattr(message, "packet_count"):
            age = message.duration_sec
            _with_counters(message, f"{switch} rule {rules[0]}", floors).duration_sec = age
    elif not isinstance(body, list):
        message.body = _with_counters(body, switch, floors)
    else:
        for index, record in enumerate(body):
            if hasattr(record, "match"):
                label = f"rule {rules[index]}"
            else:
                label = f"port {record.port_no}" if hasattr(record, "port_no") else f"record {index}"
            body[index] = _with_counters(record, f"{switch} {label}", floors)
