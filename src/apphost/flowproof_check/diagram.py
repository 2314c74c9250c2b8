"""A trace as a sequence diagram in SVG. An arrow runs from the step that sent something to the step that took it."""
import re
import textwrap
from collections import defaultdict, deque
from html import escape
from typing import NamedTuple, Optional

from _flowproof import printable

from .story import CONTROLLER, Json

LANE, LINE, MARGIN, TOP, COLUMNS = 110, 16, 60, 90, 105
STYLE = ("text{font:12px monospace;fill:#222} .name{font-weight:bold;text-anchor:middle} .bad{fill:#b00020;"
         "font-weight:bold} .life{stroke:#bbb} .data{stroke:#0b62a4} .control{stroke:#b35c00;stroke-dasharray:5 3}")


class Arrow(NamedTuple):
    source: str
    target: str
    sent: int
    taken: Optional[int]  # None if it is still under way, or was ignored


def arrows(trace: list[Json]) -> list[Arrow]:
    result: list[Arrow] = []
    under_way: dict[object, deque[int]] = defaultdict(deque)
    for number, step in enumerate(trace):
        for event in step["events"]:
            kind, at = event["kind"], event["at"]
            if "to" in event:
                to, port = event["to"], event.get("port" if kind == "sent" else "far_port")
                channel = (at, to) if CONTROLLER in (at, to) else (to, port, event["packet"])
                if not event.get("ignored"):
                    under_way[channel].append(len(result))
                result.append(Arrow(at, to, number, None))
            elif "from" in event or kind in ("arrived", "received"):
                channel = (event["from"], at) if "from" in event else (at, event.get("port"), event["packet"])
                if under_way[channel]:
                    index = under_way[channel].popleft()
                    result[index] = result[index]._replace(taken=number)
    return result


def _text(x: float, y: float, text: str, kind: str = "") -> str:
    safe = re.sub("[\ufffe\uffff]", "\ufffd", printable(text))
    return f'<text x="{x}" y="{y}" class="{kind}">{escape(safe)}</text>'


def svg(violation: Json, actors: list[str]) -> str:
    trace = violation["trace"]
    x = {name: MARGIN + LANE * index for index, name in enumerate(actors)}
    left = MARGIN + LANE * len(actors) - LANE // 2
    body, rows, y = [], [], TOP
    for step in trace:
        rows.append(y)
        body.append(f'<circle cx="{x[step["actor"]]}" cy="{y}" r="4"/>')
        for line in textwrap.wrap(f"{step['step']}. {step['actor']} {step['text']}", COLUMNS):
            body.append(_text(left, y + 4, line))
            y += LINE
        y += LINE
    for source, target, sent, taken in arrows(trace):
        start, end = x[source], x[target]
        # One that nobody has taken stops short.
        end_x, end_y = (start + (end - start) * 0.6, rows[sent] + LINE) if taken is None else (end, rows[taken])
        kind = "control" if CONTROLLER in (source, target) else "data"
        body.append(f'<line x1="{start}" y1="{rows[sent]}" x2="{end_x}" y2="{end_y}" class="{kind}" '
                    'marker-end="url(#head)"/>')
    lanes = [_text(at, TOP - 34, name, "name") + f'<line x1="{at}" y1="{TOP - 24}" x2="{at}" y2="{y}" class="life"/>'
             for name, at in x.items()]
    width, height = left + COLUMNS * 7.3 + 20, y + LINE
    title = f"{violation['property']}: {violation['message'].splitlines()[0]}"
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0f}" height="{height}"><style>{STYLE}</style>',
        '<marker id="head" markerWidth="12" markerHeight="8" refX="12" refY="4" orient="auto">'
        '<path d="M0 0L9 4L0 8z"/></marker><rect width="100%" height="100%" fill="white"/>',
        _text(20, 24, title, "bad"), *lanes, *body, "</svg>\n"])
