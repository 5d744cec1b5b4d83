"""Variance components and genetic correlations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from gpmm.errors import ModelError
from gpmm.results.genetic_terms import genetic_grid, require_genetic
from gpmm.results.heritability import contributions, genetic_correlation
from gpmm.results.outcome import Outcome
from gpmm.results.plots.canvas import COLOURS, DIVERGING, panels, styled
from gpmm.results.variances import correlation

_MOST_LEVELS = 1_000


@styled
def variance_bars(outcomes: Mapping[str, Outcome]) -> Figure:
    """What each term adds to the variance of a record, a bar per method."""
    shares = pd.DataFrame({label: contributions(o) for label, o in outcomes.items()}).T
    figure, (axes,) = panels(1, height=1.3 + 0.4 * len(shares))
    left, totals = np.zeros(len(shares)), shares.sum(axis=1).to_numpy()
    for place, term in enumerate(shares.columns):
        colour = "0.75" if place == shares.shape[1] - 1 else COLOURS[place % len(COLOURS)]
        widths = shares[term].to_numpy()
        bars = axes.barh(shares.index, widths, 0.7, left, color=colour, label=term)
        text = [f"{share:.0%}" if share > 0.045 else "" for share in widths / totals]
        axes.bar_label(bars, text, label_type="center", color="white" if place == 0 else "black")
        left += widths
    axes.invert_yaxis()
    axes.set(xlabel="Variance of a record")
    figure.legend(loc="outside upper center", ncols=min(shares.shape[1], 4))
    return figure


@styled
def correlation_map(
    outcome: Outcome, term: str | None = None, levels: Sequence[Any] | None = None
) -> Figure:
    """A heat map, ordered by average-linkage clustering, with its tree."""
    encoding = outcome.encoding
    if term is None:
        size = len(genetic_grid(encoding, *require_genetic(encoding), pd.Index([])).groups)
    else:
        size = len(encoding.components[encoding.find(term)].sides if levels is None else levels)
    if not 2 <= size <= _MOST_LEVELS:
        raise ModelError(
            f"A heat map needs from 2 to {_MOST_LEVELS:,} environments or traits, not {size:,}. "
            "Choose them with term= and levels=."
        )
    matrix = genetic_correlation(outcome) if term is None else correlation(outcome, term, levels)
    distances = 1 - matrix.fillna(0).to_numpy()[np.triu_indices(size, 1)]
    tree = hierarchy.linkage(distances, "average", optimal_ordering=size <= 200)
    figure, (axes,) = panels(1, height=5.4, width=6.2)
    if distances.any():  # a tree of perfect correlations has no height
        top = axes.inset_axes((0, 1.01, 1, 0.14))
        hierarchy.dendrogram(tree, ax=top, no_labels=True, link_color_func=lambda _: "0.4")
        top.set_axis_off()
    order = hierarchy.leaves_list(tree)
    matrix = matrix.iloc[order, order]
    image = axes.imshow(matrix, cmap=DIVERGING, vmin=-1, vmax=1, aspect="auto")
    ticks = np.arange(0, size, -(-size // 40))
    names = [str(label) for label in matrix.index[ticks]]
    axes.set_xticks(ticks, names, rotation=90 if size > 6 else 0)
    axes.set_yticks(ticks, names)
    if size <= 12:
        for (row, column), value in np.ndenumerate(matrix.to_numpy()):
            colour = "white" if abs(value) > 0.6 else "black"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour)
    figure.colorbar(
        image, ax=axes, label=f"Correlation of {term}" if term else "Genetic correlation"
    )
    return figure
