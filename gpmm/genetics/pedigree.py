"""Pedigrees, and the additive relationships that they imply."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from gpmm.errors import DataError, LimitError, OptionError, gigabytes, listing, suggestion
from gpmm.genetics.inbreeding import inbreeding_and_sampling
from gpmm.genetics.labels import as_labels, find_labels
from gpmm.machine import available_memory

UNKNOWN = ("", "0", "NA", "NaN", "nan", "N/A", ".", "-", "*")
_SIRE_NAMES = {"sire", "father", "male", "pat", "dad", "parent1", "par1"}
_DAM_NAMES = {"dam", "mother", "female", "mat", "mum", "mom", "parent2", "par2"}
_ID_NAMES = {"id", "iid", "animal", "individual", "ind", "line", "progeny", "genotype", "name"}


class Pedigree:
    """Individuals and their parents.

    Parameters
    ----------
    ids, sires, dams : labels, one per individual, in any order
        A parent needs no row of its own, and may be both sire and dam.
    unknown : the labels of an unknown parent, besides None and NaN

    Attributes
    ----------
    ids : object array of str, parents before their offspring
    sires, dams : positions in ``ids``, or -1
    generations : zero for a founder, otherwise one more than the later parent's
    """

    def __init__(
        self,
        ids: Iterable[object],
        sires: Iterable[object],
        dams: Iterable[object],
        *,
        unknown: Iterable[object] = UNKNOWN,
    ) -> None:
        labels, parents = _coded(ids, sires, dams, set(as_labels(unknown)))
        generations = _generations(labels, parents)
        order = np.argsort(generations, kind="stable")
        position = np.full(len(order) + 1, -1)  # the last entry keeps -1 unknown
        position[order] = np.arange(len(order))
        self.ids: np.ndarray = labels[order]
        self.sires: np.ndarray = position[parents[0, order]]
        self.dams: np.ndarray = position[parents[1, order]]
        self.generations: np.ndarray = generations[order]

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        columns: Sequence[str] | None = None,
        unknown: Iterable[object] = UNKNOWN,
    ) -> "Pedigree":
        """From a table; ``columns`` names those of the individual, its sire and its dam.

        By default they are found by their usual names, or else are the first three.
        """
        if columns is None:
            places = pedigree_columns(as_labels(frame.columns)) or [0, 1, 2]
        else:
            if isinstance(columns, str) or len(columns) != 3:
                raise OptionError("columns must name three columns: individual, sire and dam.")
            for name in columns:
                if name not in frame.columns:
                    hint = suggestion(name, frame.columns)
                    raise OptionError(f"The pedigree has no column {name!r}. {hint}")
            places = [list(frame.columns).index(name) for name in columns]
        if frame.shape[1] < 3:
            raise DataError(
                f"A pedigree needs three columns (individual, sire, dam), not {frame.shape[1]}."
            )
        ids, sires, dams = (frame.iloc[:, place] for place in places)
        return cls(ids, sires, dams, unknown=unknown)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return (
            f"<Pedigree: {len(self):,} individuals, {(self.generations == 0).sum():,} founders, "
            f"{self.generations[-1] + 1} generations>"
        )

    def to_frame(self) -> pd.DataFrame:
        """Columns ``id``, ``sire`` and ``dam``, with missing values for unknown parents."""
        labels = np.append(self.ids, np.array([None]))
        return pd.DataFrame({"id": self.ids, "sire": labels[self.sires], "dam": labels[self.dams]})

    @cached_property
    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        return inbreeding_and_sampling(self.sires, self.dams, self.generations)

    @property
    def inbreeding(self) -> np.ndarray:
        """Each individual's inbreeding coefficient; the diagonal of ``A`` is one more."""
        return self._coefficients[0]

    @property
    def sampling_variances(self) -> np.ndarray:
        """The variance of each individual's value about its parents' mean."""
        return self._coefficients[1]

    @property
    def log_determinant(self) -> float:
        """Of the relationship matrix ``A``."""
        return float(np.log(self._invertible_variances()).sum())

    def inverse(self) -> sparse.csc_array:
        """The sparse inverse of ``A``, by Henderson's rules with inbreeding."""
        deviations = sparse.eye_array(len(self)) - self._parent_means()
        weights = sparse.diags_array(1 / self._invertible_variances())
        result = sparse.csc_array(deviations.T @ weights @ deviations)
        result.sort_indices()
        return result

    def times(self, values: np.ndarray) -> np.ndarray:
        """``A`` times (individuals, K) values, in one pass up the pedigree and one down."""
        means, result = self._parent_means(), np.array(values, dtype=float)
        bounds = np.searchsorted(self.generations, np.arange(1, self.generations[-1] + 2))
        steps = [(a, b, means[a:b, :a]) for a, b in zip(bounds, bounds[1:], strict=False)]
        for start, stop, step in reversed(steps):
            result[:start] += step.T @ result[start:stop]
        result *= self.sampling_variances[:, None]
        for start, stop, step in steps:
            result[start:stop] += step @ result[:start]
        return result

    def relationship(self, ids: Iterable[object] | None = None) -> pd.DataFrame:
        """The dense matrix ``A`` among some individuals, by default all."""
        labels = self.ids if ids is None else as_labels(ids)
        places = find_labels(labels, self.ids)
        if (places < 0).any():
            raise DataError(f"These ids are not in the pedigree: {listing(labels[places < 0])}.")
        if (size := 8 * len(places) ** 2) > available_memory():
            raise LimitError(
                f"The dense relationships of {len(places):,} individuals need {gigabytes(size)}. "
                "Pass the Pedigree itself as the kernel, which uses the sparse inverse."
            )
        result, width = np.empty((len(places), len(places))), max(1, (1 << 22) // len(self))
        for start in range(0, len(places), width):
            some = places[start : start + width]
            selector = np.zeros((len(self), len(some)))
            selector[some, np.arange(len(some))] = 1
            result[start : start + width] = self.times(selector)[places].T
        return pd.DataFrame(result, labels.tolist(), labels.tolist(), copy=False)

    def _parent_means(self) -> sparse.csr_array:
        """The matrix that averages each individual's parents; selfing's two halves add up."""
        rows, parents = np.tile(np.arange(len(self)), 2), np.r_[self.sires, self.dams]
        known = parents >= 0
        entries = np.full(known.sum(), 0.5), (rows[known], parents[known])
        return sparse.csr_array(entries, shape=(len(self), len(self)))

    def _invertible_variances(self) -> np.ndarray:
        if (fixed := self.sampling_variances < 1e-12).any():
            raise DataError(
                f"The parents of {listing(self.ids[fixed])} are completely inbred, so the "
                "relationship matrix has no inverse. Use pedigree.relationship() as the kernel."
            )
        return self.sampling_variances


def pedigree_columns(names: Iterable[str]) -> list[int] | None:
    """The places of the individual, sire and dam, if the parents' columns have usual names."""
    bare = ["".join(filter(str.isalnum, name.lower())) for name in names]
    bare = [name.removesuffix("id") or name for name in bare]
    sire, dam = (
        next((place for place, name in enumerate(bare) if name in usual), None)
        for usual in (_SIRE_NAMES, _DAM_NAMES)
    )
    others = [place for place in range(len(bare)) if place not in (sire, dam)]
    if sire is None or dam is None or not others:
        return None
    named = [place for place in others if bare[place] in _ID_NAMES | {"i"}]  # "i" was IID
    return [(named or others)[0], sire, dam]


def _coded(
    ids: Iterable[object], sires: Iterable[object], dams: Iterable[object], unknown: set[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Every label once, and the (2, labels) positions of their parents."""
    columns = [pd.Series(list(values), dtype=object).fillna("") for values in (ids, sires, dams)]
    if len({len(column) for column in columns}) > 1 or not len(columns[0]):
        raise DataError("A pedigree needs at least one individual, and a sire and dam for each.")
    cells = as_labels(pd.concat(columns))
    cells[pd.Index(cells).isin(unknown | {""})] = None
    flat, labels = pd.factorize(cells)
    codes = flat.reshape(3, -1)
    if (codes[0] < 0).any():
        row = int(np.argmin(codes[0]))
        raise DataError(
            f"Row {row + 1} of the pedigree has the id {columns[0][row]!r}, which marks an unknown "
            "individual. If it is a real id, list the marks for unknown parents in unknown=."
        )
    parents = np.full((2, len(labels)), -1)
    parents[:, codes[0]] = codes[1:]
    differ = (np.sort(parents[:, codes[0]], axis=0) != np.sort(codes[1:], axis=0)).any(axis=0)
    if differ.any():
        repeated = labels[np.unique(codes[0, differ])]
        raise DataError(f"The pedigree has duplicate ids with other parents: {listing(repeated)}.")
    return labels, parents


def _generations(labels: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Depths by a depth-first search, whose stack is the loop if it meets one."""
    sires, dams = parents.tolist()
    waiting, open_ = -2, -3
    depths = [waiting] * len(labels) + [-1]
    for first in range(len(labels)):
        path = [first] if depths[first] == waiting else []
        while path:
            one = path[-1]
            depths[one] = open_
            parent = sires[one] if depths[sires[one]] < -1 else dams[one]
            if depths[parent] == open_:
                loop = [repr(label) for label in labels[[*path[path.index(parent) :], parent]]]
                shown = loop if len(loop) <= 30 else [*loop[:20], "...", *loop[-5:]]
                raise DataError(
                    f"The pedigree has a loop, each an offspring of the next: {' -> '.join(shown)}."
                )
            if depths[parent] == waiting:
                path.append(parent)
            else:
                depths[path.pop()] = 1 + max(depths[sires[one]], depths[dams[one]])
    return np.array(depths[:-1])
