"""The simulator's table, plot and sheet of pictures."""

from dataclasses import dataclass
from pathlib import Path
from statistics import mean

from PIL import Image

from stillwire.common.errors import printable
from stillwire.common.pictures.colour import for_display
from stillwire.common.pictures.plots import new_figure, save_figure

_CELL_SIDE = 384


@dataclass(frozen=True)
class Row:
    """The fields are the CSV columns and JSON keys."""

    image: str
    scheme: str
    channel: str
    loss: float
    measured_loss: float
    packets: int
    bytes: int
    trials: int
    blank_trials: int
    mean_psnr_db: float
    p5_psnr_db: float
    worst_psnr_db: float


@dataclass(frozen=True)
class Cell:
    row: Row
    picture: Image.Image
    psnr: float


def cell_picture(image: Image.Image) -> Image.Image:
    small = for_display(image).convert("RGBA")
    small.thumbnail((_CELL_SIDE, _CELL_SIDE), Image.Resampling.LANCZOS)
    return small


def draw_plot(rows: list[Row], path: Path) -> None:
    figure = new_figure(11, 4.4)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, title, measure in zip(panels, ("Mean", "5th percentile"), ("mean_psnr_db", "p5_psnr_db"), strict=True):
        for scheme in dict.fromkeys(row.scheme for row in rows):
            own = [row for row in rows if row.scheme == scheme]
            channels = sorted({(row.loss, row.channel) for row in own})
            values = [mean(getattr(row, measure) for row in own if row.channel == channel) for _, channel in channels]
            axes.plot([100 * loss for loss, _ in channels], values, marker="o", label=scheme)
        axes.set(title=title, xlabel="Packets lost (%)")
    panels[0].set_ylabel("PSNR (dB)")
    panels[0].legend(frameon=False)
    save_figure(figure, path)


def draw_sheet(cells: list[Cell], path: Path) -> None:
    """A row for each picture and channel, a column for each scheme, showing the median trial."""
    schemes = list(dict.fromkeys(cell.row.scheme for cell in cells))
    lines = list(dict.fromkeys((cell.row.image, cell.row.channel) for cell in cells))
    shape = min(1.5, max(0.4, cells[0].picture.height / cells[0].picture.width))
    figure = new_figure(3 * len(schemes) + 0.4, (3 * shape + 0.35) * len(lines))
    grid = figure.subplots(len(lines), len(schemes), squeeze=False)
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for cell in cells:
        line = lines.index((cell.row.image, cell.row.channel))
        axes = grid[line, schemes.index(cell.row.scheme)]
        axes.imshow(cell.picture)
        axes.set_title(f"{cell.row.scheme}: {cell.psnr:.1f} dB", fontsize=10)
        grid[line, 0].set_ylabel(f"{printable(Path(cell.row.image).name)}\n{printable(cell.row.channel)}", fontsize=9)
    save_figure(figure, path)
