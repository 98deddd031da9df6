"""The paper's kinds of plots, for one random medium and one mixture at alpha 16."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from nhcsr_fenics.formats.colour_scales import BANDED
from nhcsr_fenics.formats.panels import Panel, Slice, draw_panel

from .. import metrics
from . import methods
from .study import LABELS, Study

_SHOWN = ["rescaled", "lit.1", "paper", "lifted"]
_VALIDATED = ["nhcsr.1", "multi-l1.1", "metasr.1", "liif.1", "lte.1", "lit.1"]
"""IDM validates on restoring a noisy reference, which is another task."""


def save(study: Study, folder: Path) -> None:
    """Write fields.png, with banded views and residuals, and curves.png."""
    fields = Figure((16, 11), dpi=70, layout="constrained")
    curves = Figure((12, 7.5), dpi=80, layout="constrained")
    maps, (slices, (spectrum, validation)) = fields.subplots(4, 5), curves.subplots(2, 2)
    for row, family in enumerate(("random", "mixtures")):
        A, coarse, reference = study.problem(family, 0, 16)
        found = {_label(name): study.method(name)(A, coarse, 512) for name in _SHOWN}
        _draw(maps[2 * row + 1, 0], A, "A")
        for column, (label, u) in enumerate(({"Reference": reference} | found).items()):
            _draw(maps[2 * row, column], u, label, banded=True)
            if column:
                residual = np.abs(u - reference) / reference.max()
                _draw(maps[2 * row + 1, column], residual, "|residual| / max")
            style = {"lw": 1} if column else {"lw": 4, "color": "0.8"}
            slices[row].plot(np.linspace(0, 1, 513), u[256], label=label, **style)
            if row == 0:
                spectrum.loglog(np.arange(1, 257), metrics.power_spectrum(u)[1:], **style)
        slices[row].set(title=f"Middle row: {family}", xlabel="x", ylabel="u")
    slices[0].legend()
    spectrum.set(title="Radial power spectrum: random", xlabel="wavenumber")
    for name in _VALIDATED:
        history = methods.history(study.checkpoint(name))
        validation.plot(
            *np.transpose([[r["step"], r["error"]] for r in history]), label=_label(name)
        )
    validation.set(title="Validation L1 error", xlabel="step", yscale="log")
    validation.legend()
    folder.mkdir(parents=True, exist_ok=True)
    fields.savefig(folder / "fields.png")
    curves.savefig(folder / "curves.png")


def save_soil(study: Study, folder: Path) -> None:
    """Write real-soil.png: two crops of the soil scan, with each method's errors."""
    if "soil" not in study.media:
        raise ValueError("this figure needs the scans: pass --media")
    figure = Figure((16, 6.4), dpi=70, layout="constrained")
    for index, (medium, exact, *others) in enumerate(figure.subplots(2, 5)):
        A, coarse, reference = study.problem("soil", index, 16)
        _draw(medium, A, "A")
        _draw(exact, reference, "Reference", banded=True)
        for ax, name in zip(others, ("bicubic", "paper", "lifted"), strict=True):
            u = study.method(name)(A, coarse, 512)
            errors = metrics.percent(*metrics.errors(u, reference, A))
            _draw(ax, u, f"{name}: {errors} %", banded=True)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "real-soil.png")


def _draw(ax: Axes, values: np.ndarray, title: str, banded: bool = False) -> None:
    """Draw `values[y, x]` on the unit square, with a colour bar of its own."""
    colours = BANDED if banded else colormaps["viridis"]
    shown = Slice(np.ma.asarray(values), (0, 1, 0, 1), "xy")
    draw_panel(ax, Panel(shown, title, colours, Normalize()))


def _label(name: str) -> str:
    return LABELS[name.partition(".")[0]].replace("`", "")
