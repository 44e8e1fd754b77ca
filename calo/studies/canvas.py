"""Axes for one column of a journal, which keep their style while the user adds to them."""

from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from calo.report.figures import STYLE

_SIZE_IN = 3.3, 2.5
JOURNAL: Any = STYLE | {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # Both come with Matplotlib; the first is Times.
    "mathtext.fontset": "stix",
    "text.parse_math": True,  # The ticks of a logarithmic axis need it. Labels turn it off.
    "text.usetex": False,
    "axes.spines.top": True,
    "axes.spines.right": True,
    "axes.linewidth": 0.6,
    "axes.labelsize": 8,
    "axes.titlesize": 8,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "grid.linewidth": 0.5,
    "grid.alpha": 0.4,
    "legend.fontsize": 7.5,
    "legend.fancybox": False,
    "legend.borderpad": 0.3,
    "legend.labelspacing": 0.25,
    "legend.handlelength": 2.6,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1,
    "patch.linewidth": 0.5,
    "savefig.dpi": 600,
    "savefig.bbox": "standard",
    "ps.fonttype": 42,
}
STRIP = 0, 1.04, 1, 0.27  # Where further axes lie above the main ones, in units of those.
_ROOM_PT = 3  # Between a legend and a curve.


class JournalFigure(Figure):
    def savefig(self, *args: Any, **options: Any) -> None:
        """As Matplotlib's, with the journal's fonts and resolution."""
        with matplotlib.rc_context(JOURNAL):
            super().savefig(*args, **options)


class JournalAxes(Axes):
    def legend(self, *args: Any, **options: Any) -> Legend:
        """As Matplotlib's. Unless told where, it goes above the axes if it would hide a curve."""
        with matplotlib.rc_context(JOURNAL):
            legend = plain_legend(self, *args, **options)
            if {"loc", "bbox_to_anchor"} & options.keys() or not self._is_hidden_by(legend):
                return legend
            top = STRIP[1] + STRIP[3] if self.child_axes else 1
            above = {"loc": "lower center", "bbox_to_anchor": (0.5, top), "frameon": False}
            for columns in (3, 2, 1):
                own = above | {"borderaxespad": 0.1, "ncols": columns} | options
                legend = plain_legend(self, *args, **own)
                if legend.get_window_extent().width <= 1.04 * self.bbox.width:
                    break
            return legend

    def _is_hidden_by(self, legend: Legend) -> bool:
        legend.set_in_layout(False)  # A wide one would squeeze the axes.
        self.figure.draw_without_rendering()  # type: ignore[union-attr]
        box = legend.get_window_extent().padded(_ROOM_PT * self.figure.dpi / 72)
        paths = (line.get_transform().transform_path(line.get_path()) for line in self.lines)
        return (
            box.width > self.bbox.width
            or any(path.intersects_bbox(box, filled=False) for path in paths if len(path))
            or any(text.get_window_extent().overlaps(box) for text in self.texts)
        )


def plain_legend(axes: Axes, *args: Any, **options: Any) -> Legend:
    """A legend in which a dollar sign is a dollar sign."""
    with matplotlib.rc_context({"text.parse_math": False}):
        return Axes.legend(axes, *args, **options)


def new_axes(shown: bool) -> Axes:
    """Axes in a figure of their own, which pyplot knows if it is to be `shown`."""
    options: Any = {"figsize": _SIZE_IN, "layout": "constrained"}
    if shown:
        from matplotlib import pyplot

        figure = pyplot.figure(FigureClass=JournalFigure, dpi=150, **options)
    else:
        figure = JournalFigure(**options)
    figure.get_layout_engine().set(w_pad=0.02, h_pad=0.02)  # type: ignore[union-attr, call-arg]
    # Not before: a first figure turns a notebook's display on, which the style's end would undo.
    with matplotlib.rc_context(JOURNAL):
        axes = figure.add_subplot(axes_class=JournalAxes)
    axes.tick_params(which="both", direction="in", labelsize=8, width=0.6)
    axes.tick_params(length=3)
    return axes
