"""Draws speed-ups as an SVG: a bar for each workload, on a logarithmic axis through 1."""

import math
from html import escape

from .results import Comparison

LABEL_WIDTH = 370
PLOT_WIDTH = 430
ROW_HEIGHT = 24
TOP = 56
TICKS = (0.25, 0.5, 1, 2, 4, 8, 16, 32)
FASTER, SLOWER, INK, GRID = "#2f7d5b", "#b8552f", "#222222", "#dddddd"


def position(speed_up: float) -> float:
    """A bar that would leave the axis ends at its edge; its label has the figure."""
    clamped = min(max(speed_up, TICKS[0]), TICKS[-1])
    return LABEL_WIDTH + PLOT_WIDTH * math.log(clamped / TICKS[0], TICKS[-1] / TICKS[0])


def text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.1f}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'


def upright(x: float, top: float, bottom: float, colour: str, width: int = 1) -> str:
    return f'<path d="M{x:.1f} {top}V{bottom}" stroke="{colour}" stroke-width="{width}"/>'


def draw_row(comparison: Comparison, y: int) -> list[str]:
    left, right = sorted((position(1), position(comparison.speed_up)))
    colour = FASTER if comparison.speed_up >= 1 else SLOWER
    shapes = [
        text(LABEL_WIDTH - 10, y + 16, comparison.workload.replace("`", ""), "end"),
        f'<path d="M{left:.1f} {y + 12}H{right:.1f}" stroke="{colour}" stroke-width="14"/>',
        text(LABEL_WIDTH + PLOT_WIDTH + 60, y + 16, f"{comparison.speed_up:.2f}×", "end"),
    ]
    if comparison.target:
        shapes.append(upright(position(comparison.target), y + 2, y + 22, INK, 2))
    return shapes


def draw(comparisons: list[Comparison]) -> str:
    bottom = TOP + ROW_HEIGHT * len(comparisons)
    width, height = LABEL_WIDTH + PLOT_WIDTH + 70, bottom + 12
    shapes = [
        f'<rect width="{width}" height="{height}" fill="white"/>',
        text(width / 2, 22, "Speed-up over the fastest peer (black mark: the target)", "middle"),
    ]
    for tick in TICKS:
        shapes.append(upright(position(tick), TOP, bottom, INK if tick == 1 else GRID))
        shapes.append(text(position(tick), TOP - 8, f"{tick:g}×", "middle"))
    for row, comparison in enumerate(comparisons):
        shapes += draw_row(comparison, TOP + ROW_HEIGHT * row)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
        f'font-family="sans-serif" font-size="13" fill="{INK}">\n'
        + "\n".join(shapes)
        + "\n</svg>\n"
    )
