"""What the Matplotlib plots share: axes, labels that stay text, and maps."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import Colormap, Normalize
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator

from posstend_jax.report import palette
from posstend_jax.report.outlines import Atlas, Outline


def literal(label: str, length: int = 32) -> str:
    """A label that Matplotlib will print as it is: on one line, short, and never as mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(label))
    text = text if len(text) <= length else text[: length - 1] + "…"
    return text.replace("$", r"\$")


def new_axes(width: float, height: float) -> Axes:
    """The axes of a new figure, sized in inches."""
    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def tidy(ax: Axes) -> Axes:
    """Drop the top and right of the frame, and soften the rest."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(palette.MUTED)
    ax.tick_params(color=palette.MUTED, labelsize=9)
    return ax


def label_times(ax: Axes, times: Sequence[str], ticks: int = 6) -> None:
    """Label an x axis of period indices with the periods' names."""

    def name(index: float, _: int | None) -> str:
        return literal(times[round(index)]) if 0 <= round(index) < len(times) else ""

    ax.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(FuncFormatter(name))


def draw_atlas(
    ax: Axes,
    atlas: Atlas,
    values: np.ndarray,
    colours: Colormap,
    norm: Normalize | None = None,
    outlined: np.ndarray | None = None,
    *,
    font_size: float = 7,
) -> PatchCollection:
    """Colour each location by its value, and outline those in the mask `outlined`."""
    places = np.array([-1 if o.location is None else o.location for o in atlas.outlines])
    shown = np.ma.masked_invalid(np.where(places < 0, np.nan, values[places]))
    patches = [_patch(outline) for outline in atlas.outlines]
    shapes = PatchCollection(patches, cmap=colours, norm=norm, edgecolor="#aab4c0", linewidth=0.3)
    shapes.set_array(shown)
    ax.add_collection(shapes)
    if outlined is not None:
        marked = [patches[k] for k in np.flatnonzero(outlined[places] & (places >= 0))]
        ax.add_collection(PatchCollection(marked, facecolor="none", edgecolor=palette.INK, lw=1.4))
    for outline, (red, green, blue, alpha) in zip(
        atlas.outlines, shapes.to_rgba(shown), strict=True
    ):
        if outline.label:
            dark = alpha > 0 and 0.3 * red + 0.6 * green + 0.1 * blue < 0.45
            ink = "#9aa6b3" if outline.location is None else "white" if dark else palette.INK
            x, y = outline.rings[0].mean(axis=0)
            ax.text(x, y, outline.label, ha="center", va="center", color=ink, fontsize=font_size)
    margin = 0.01 * atlas.width
    ax.set(xlim=(-margin, atlas.width + margin), ylim=(atlas.height + margin, -margin), aspect=1)
    ax.set_axis_off()
    return shapes


def _patch(outline: Outline) -> PathPatch:
    rings = [Path(np.vstack([ring, ring[:1]]), closed=True) for ring in outline.rings]
    return PathPatch(Path.make_compound_path(*rings))
