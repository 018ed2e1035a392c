"""What a suite finds, and how it is printed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

OURS = "DeltaFS"


def seconds(value: float) -> str:
    return f"{value * 1000:.3g} ms" if value < 0.1 else f"{value:.2f} s"


def size(value: float) -> str:
    for unit in ("B", "KB", "MB"):
        if value < 999.5:
            return f"{value:.3g} {unit}"
        value /= 1000
    return f"{value:.3g} GB"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


@dataclass
class Comparison:
    """One workload's median seconds for each contender."""

    workload: str
    medians: dict[str, float]
    peers: list[str]  # those that the speed-up is measured against; the rest are only shown
    target: float | None

    @property
    def speed_up(self) -> float:
        return min(self.medians[peer] for peer in self.peers) / self.medians[OURS]


@dataclass
class Table:
    """Printed as Markdown. Its comparisons also go into the chart."""

    title: str
    columns: Sequence[str]
    rows: list[Sequence[str]] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)

    @staticmethod
    def of_comparisons(title: str, comparisons: list[Comparison]) -> "Table":
        names = list(dict.fromkeys(name for each in comparisons for name in each.medians))
        table = Table(title, ["workload", *names, "speed-up", "target"], comparisons=comparisons)
        for each in comparisons:
            times = [seconds(each.medians[name]) if name in each.medians else "" for name in names]
            goal = (
                f"{each.target:g}, {verdict(each.speed_up >= each.target)}" if each.target else ""
            )
            table.rows.append([each.workload, *times, f"{each.speed_up:.2f}", goal])
        return table

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        return f"### {self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
