"""Draws the table "Reading" of docs/performance.md: `python -m benchmarks.chart`."""

import math
import re
from html import escape

from tests.support.environment import ROOT

_ROW, _LEFT, _PIXELS_PER_DOUBLING, _LOWEST = 26, 330, 70, 1 / 16


def _x(ratio: float) -> float:
    return _LEFT + _PIXELS_PER_DOUBLING * math.log2(max(ratio, _LOWEST) / _LOWEST)


def draw(rows: list[tuple[str, float, float]]) -> str:
    bottom = 40 + _ROW * len(rows)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="740" height="{bottom + 30}" '
        'font-family="sans-serif" font-size="13"><rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="20">Time as a ratio to the peer; left of 1 is faster. '
        "A black tick is the target.</text>",
    ]
    for ratio in (0.125, 0.25, 0.5, 1, 2):
        parts.append(f'<path d="M{_x(ratio):.0f} 34V{bottom}" stroke="#ccc"/>')
        parts.append(
            f'<text x="{_x(ratio):.0f}" y="{bottom + 18}" text-anchor="middle">{ratio}</text>'
        )
    for number, (work, ratio, target) in enumerate(rows):
        y, colour = 52 + _ROW * number, "#2a7ab0" if ratio <= target else "#d0662b"
        parts.append(f'<text x="{_LEFT - 10}" y="{y + 4}" text-anchor="end">{escape(work)}</text>')
        parts.append(
            f'<path d="M{_x(1):.0f} {y}H{_x(ratio):.0f}" stroke="{colour}" stroke-width="14"/>'
        )
        parts.append(f'<path d="M{_x(target):.0f} {y - 10}v20" stroke="black" stroke-width="2"/>')
    return "\n".join([*parts, "</svg>\n"])


if __name__ == "__main__":
    text = (ROOT / "docs/performance.md").read_text()
    found = re.findall(
        r"(?m)^\| (.+?) \| [\d.]+ s \|.+\| \**([\d.]+)\** \| ([\d.]+) \|$", text.split("\n## ")[2]
    )
    rows = [(work.replace("`", ""), float(ratio), float(target)) for work, ratio, target in found]
    (ROOT / "docs/performance.svg").write_text(draw(rows))
