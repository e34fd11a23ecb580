"""Saving matplotlib figures, which is loaded only when one is asked for."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import UsageError
from ..system.files import atomic, check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".svg", ".pdf")


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"cannot tell a plot format from '{path}': end it in one of {' '.join(_FORMATS)}")
    check_writable(path)


def new_figure(width: float, height: float) -> "Figure":
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update(
        {
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.grid": True,
            "grid.alpha": 0.25,
            "text.parse_math": False,
        }
    )
    return Figure((width, height), layout="constrained")


def save_figure(figure: "Figure", path: Path) -> None:
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
