"""Draws grouped horizontal bars as SVG, for scripts/figures."""

import math
from dataclasses import dataclass
from xml.sax.saxutils import escape

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"]
WIDTH, PLOT_LEFT, PLOT_WIDTH, PLOT_TOP = 720, 150, 490, 64
BAR, GAP, LETTER = 14, 10, 7


@dataclass(frozen=True)
class Chart:
    title: str
    series: list[str]
    # Each group's label, and a positive value for each series.
    groups: dict[str, list[float]]
    value_format: str
    # Where a dashed line marks a tie.
    parity: float | None = None
    is_logarithmic: bool = False

    def svg(self) -> str:
        pitch = len(self.series) * BAR + GAP
        height = PLOT_TOP + len(self.groups) * pitch + GAP
        parts = [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" role="img"'
            ' font-family="sans-serif" font-size="12">',
            f"<title>{escape(self.title)}</title>",
            f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>',
            text(12, 22, self.title, 'font-size="14" font-weight="bold"'),
            *self.legend(),
        ]
        if self.parity is not None:
            x = PLOT_LEFT + self.length(self.parity)
            parts.append(f'<path d="M{x:.1f} {PLOT_TOP - 6}V{height - GAP}" stroke="#999" stroke-dasharray="4 3"/>')
        for number, (label, values) in enumerate(self.groups.items()):
            parts += self.group(PLOT_TOP + number * pitch, label, values)
        return "\n".join([*parts, "</svg>", ""])

    def legend(self) -> list[str]:
        parts, x = [], PLOT_LEFT
        for name, colour in zip(self.series, COLOURS):
            parts += [box(x, 35, 11, 11, colour), text(x + 15, 45, name)]
            x += 30 + LETTER * len(name)
        return parts

    def group(self, top: int, label: str, values: list[float]) -> list[str]:
        parts = [text(PLOT_LEFT - 8, top + len(values) * BAR / 2 + 3, label, 'text-anchor="end"')]
        for number, value in enumerate(values):
            y, length = top + number * BAR, self.length(value)
            parts.append(box(PLOT_LEFT, y, length, BAR - 2, COLOURS[number]))
            parts.append(text(PLOT_LEFT + length + 5, y + 10, self.value_format.format(value), 'font-size="11"'))
        return parts

    def length(self, value: float) -> float:
        """Bars start at 0, or at 1 on a logarithmic scale."""
        scale = (lambda value: math.log(max(value, 1))) if self.is_logarithmic else float
        greatest = max(self.parity or 0, *(max(values) for values in self.groups.values()))
        return PLOT_WIDTH * scale(value) / scale(greatest)


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x}" y="{y}" width="{width:.1f}" height="{height}" fill="{colour}"/>'


def text(x: float, y: float, words: str, attributes: str = 'fill="#000"') -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escape(words)}</text>'
