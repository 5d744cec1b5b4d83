"""Marker effects along the genome, and the ranking of individuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gpmm.design.levels import Levels
from gpmm.design.matching import match_labels
from gpmm.errors import OptionError, suggestion
from gpmm.results.outcome import Outcome
from gpmm.results.plots.canvas import ACCENT, COLOURS, panels, styled
from gpmm.results.random_effects import gebv_variances, genetic_values, markers_of, summed_effects

_MOST_PANELS = 6


@styled
def genome(outcome: Outcome, level: Any = None) -> Figure:
    """The effects in one environment or trait; by default their mean, or each of a few traits."""
    groups, effects = summed_effects(outcome)
    markers = markers_of(outcome.encoding)
    if level is None and groups.names and not outcome.encoding.spec.multivariate:
        shown = {f"Mean over {groups.index().name}": effects.mean(axis=1)}
    else:
        shown = {title: effects[:, k] for k, title in _chosen(groups, level).items()}
    count = len(effects)
    codes, names = pd.factorize(
        np.zeros(count) if markers.chromosomes is None else markers.chromosomes
    )
    place = np.arange(count, dtype=float) if markers.positions is None else markers.positions
    along = pd.Series(place, dtype=float)
    if along.isna().any() or along.nunique() == 1:
        along = along.groupby(codes).cumcount().astype(float)
    along -= along.groupby(codes).transform("min")
    lengths = along.groupby(codes).max().reindex(range(len(names))).to_numpy()
    spans = lengths + 0.008 * lengths.sum()
    starts = np.cumsum(spans) - spans
    figure, all_axes = panels(len(shown), height=2.8 if len(shown) == 1 else 1.9)
    for axes, (title, values) in zip(all_axes, shown.items(), strict=True):
        colours = np.where(codes % 2, COLOURS[4], ACCENT)
        axes.axhline(0, color="0.7", linewidth=0.8)
        axes.scatter(starts[codes] + along, values, s=7, c=colours, linewidths=0, rasterized=True)
        axes.set(title=title, ylabel="Marker effect")
        if 1 < len(names) <= 40:
            axes.set_xticks(starts + lengths / 2, [str(name) for name in names])
    all_axes[-1].set_xlabel("Chromosome" if 1 < len(names) <= 40 else "Markers, in order")
    return figure


@styled
def ranking(outcome: Outcome, level: Any = None, top: int = 20) -> Figure:
    """The highest breeding values, with 95% prediction intervals where the method has them."""
    if not isinstance(top, int) or top < 1:
        raise OptionError(f"top must be a positive whole number, not {top!r}.")
    grid, values = genetic_values(outcome)
    variances = gebv_variances(outcome, grid, None)[0]
    chosen, top = _chosen(grid.groups, level), min(top, len(values))
    columns = 2 if len(chosen) in (2, 4) else 3
    figure, all_axes = panels(len(chosen), height=1.0 + 0.16 * top, columns=columns)
    for axes, (k, title) in zip(all_axes, chosen.items(), strict=True):
        best = np.argsort(-values[:, k], kind="stable")[:top]
        half = None if variances is None else 1.96 * np.sqrt(np.maximum(variances[best, k], 0))
        axes.axvline(0, color="0.7", linewidth=0.8)
        axes.errorbar(values[best, k], range(top), xerr=half, fmt="o", color=ACCENT, ms=4, lw=1)
        axes.set_yticks(range(top), [str(label) for label in grid.individuals.labels[0][best]])
        axes.set_ylim(top - 0.4, -0.6)
        axes.set(title=title, xlabel="GEBV" if half is None else "GEBV, with 95% interval")
    return figure


def _chosen(groups: Levels, level: Any) -> dict[int, str]:
    """Titles by group: of the one named, or of the first few."""
    if not groups.names:
        return {0: ""}
    index = groups.index()
    places = range(min(len(index), _MOST_PANELS)) if level is None else match_labels([level], index)
    if places[0] < 0:
        raise OptionError(f"{index.name} has no level {level!r}. {suggestion(level, index)}")
    more = f" ({{}} of {len(index):,})" if level is None and len(index) > _MOST_PANELS else ""
    return {int(k): f"{index[k]}{more.format(k + 1)}" for k in places}
