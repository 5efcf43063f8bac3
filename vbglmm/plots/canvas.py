"""What the plots share: figures, labels, and the choice of a grouping factor."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vbglmm.errors import VbglmmError, check_choice
from vbglmm.families.wrappers.several import Several
from vbglmm.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_LABELS = 50
MAX_POINTS = 5000
MAX_CASES = 200_000  # of a frequency table. More would not change a figure that the eye can see
_MAX_ROWS = 200  # with a label each, in a tall figure
_MAX_LINES = 8  # of a label. One that is longer still is a text, and would leave the figure no room
_PARTS = re.compile(r"[^ :|,_]+[ :|,_]*|[ :|,_]+")  # after which a line may break
_LINE_HEIGHT = 0.17  # in inches
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 1}
ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "ncols": 3, "columnspacing": 1.0}


def new_grid(rows: int, columns: int, size: tuple[float, float]) -> Any:
    """A new figure's axes, as a two-dimensional array."""
    from matplotlib import pyplot  # slow to import, so not at the top

    grid = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return grid


def axes_or_new(ax: Axes | None, height: float = 4.2) -> Axes:
    return new_grid(1, 1, (7.0, height))[0, 0] if ax is None else ax


def plain(label: object, width: int = 45) -> str:
    """A label that matplotlib shows as it is. A long one is wrapped, between its words or its terms if it can be."""
    lines = [""]
    for part in _PARTS.findall(" ".join(str(label).split())):
        for start in range(0, len(part), width):
            piece = part[start : start + width]
            if len(lines[-1] + piece.rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    text = "\n".join(line.strip() for line in lines[:_MAX_LINES]) + "…" * (len(lines) > _MAX_LINES)
    return text.replace("$", r"\$")


def add_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[object], **options: Any) -> None:
    """A legend that keeps labels which start with an underscore."""
    legend = ax.legend(handles, ["."] * len(handles), frameon=False, fontsize="small", **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(plain(label, 32))


def name_rows(ax: Axes, labels: Sequence[object]) -> None:
    """Label the rows at 0, 1, ... from the top, or an evenly spaced few of them if there are too many to read."""
    shown = range(0, len(labels), -(-len(labels) // _MAX_ROWS))
    ax.set_yticks(list(shown), [plain(labels[row]) for row in shown], fontsize="small" if len(shown) > 15 else None)
    ax.set_ylim(len(labels) - 0.4, -0.6)


def rows_height(labels: Sequence[object]) -> float:
    """The inches for a row under each label. The rows are evenly spaced, so each has room for the longest label."""
    count = min(len(labels), _MAX_ROWS)
    extra_lines = max(plain(label).count("\n") for label in labels[:_MAX_ROWS])
    return 1.2 + 0.3 * min(count, 12) + 0.14 * max(count - 12, 0) + _LINE_HEIGHT * extra_lines * count


def some_rows(count: int) -> Any:
    """All the positions, or a fixed random choice of as many as a scatter plot can show."""
    return (
        np.arange(count) if count <= MAX_POINTS else np.random.default_rng(0).choice(count, MAX_POINTS, replace=False)
    )


def check_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise VbglmmError(f"This plot takes a Fit, not a {type(fit).__name__}.")


def check_one_response(fit: Fit) -> None:
    """The same, for a plot of one response."""
    check_fit(fit)
    if isinstance(family := fit._parameters.family, Several):
        raise VbglmmError(f"This plot is of one response. Choose it, as in fit.part({family.names[0]!r}).")


def factor_number(fit: Fit, group: str | None) -> int:
    """The position of a grouping factor, by default the first. A smooth is not one."""
    check_fit(fit)
    numbers = {own.name: number for number, own in enumerate(fit._specification.groupings) if not own.is_smooth}
    if not numbers:
        raise VbglmmError("The model has no grouping factor.")
    check_choice("grouping factor", group := next(iter(numbers)) if group is None else group, list(numbers))
    return numbers[group]
