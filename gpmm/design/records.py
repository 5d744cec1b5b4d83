"""Which cells of the data become records, and an account of the others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpmm.design.columns import Columns, Stack
from gpmm.design.field import Field
from gpmm.design.matching import describe_unmatched, match_labels
from gpmm.design.remarks import Remarks
from gpmm.design.responses import read_responses
from gpmm.design.sources import Source
from gpmm.errors import DataError, listing
from gpmm.formula import TRAIT, ModelSpec


@dataclass(frozen=True, eq=False)
class Records:
    """Where the records came from.

    Attributes
    ----------
    index : the index of the data
    observed : (traits, rows of the data) booleans; the records are its true cells, in C order
    remarks : what was left out, imputed or dropped
    field : where the rows of the data lie in the field, if they say
    """

    index: pd.Index
    observed: np.ndarray
    remarks: tuple[str, ...]
    field: Field | None = None


def predictor_columns(spec: ModelSpec, id: str | None, *, residual: bool) -> list[str]:
    """The columns of the data that the model reads, besides responses and weights."""
    terms = [*spec.random, *([spec.residual] if residual else [])]
    names = [*spec.fixed.columns, *(name for term in terms for name in term.columns)]
    if id is not None and any(term.markers for term in terms):
        names.append(id)
    return [name for name in dict.fromkeys(names) if name != TRAIT or not spec.multivariate]


def select_records(
    spec: ModelSpec,
    columns: Columns,
    needed: list[str],
    matched: list[tuple[str, Source]],
    weights: str | None,
    remarks: Remarks,
) -> tuple[Stack, np.ndarray, np.ndarray, pd.Index]:
    """The records, their responses, the observed cells and the traits' names.

    A record needs a response, a value in each ``needed`` column, a positive weight, and for each
    ``matched`` column an id that the source has.
    """
    absent = {name: columns.series(name).isna().to_numpy() for name in needed}
    values, traits = read_responses(spec, columns, remarks)
    observed = ~np.isnan(values)
    if blank := observed.size - np.count_nonzero(observed):
        remarks.note(f"{blank:,} records with no response were left out.")
    keep = observed.any(axis=0)

    def leave_out(rows: np.ndarray, reason: str) -> None:
        if (rows := rows & keep).any():
            count = np.count_nonzero(observed[:, rows])
            remarks.warn(f"{count:,} records were left out because {reason}")
            keep[rows] = False

    for name, rows in absent.items():
        first = columns.row_name(int(np.argmax(rows & keep))) if len(rows) else ""
        leave_out(rows, f"{name!r} is missing, first in {first}.")
    if weights is not None:
        leave_out(_weights(columns, weights, keep) == 0, f"their weight {weights!r} is zero.")
    for name, source in matched:
        codes, labels = columns.factor(name)
        lost = np.append(match_labels(labels, source.ids) < 0, False)[codes] & keep
        if lost.any():
            ids = labels[np.unique(codes[lost])]
            which = describe_unmatched(ids, source.ids, source.title)
            if lost[keep].all():
                raise DataError(
                    f"No {name!r} in the data matches an id in {source.title}, which has "
                    f"{listing(source.ids)}. The data have {which}"
                )
            leave_out(lost, f"{len(ids):,} ids of {name!r} are not in {source.title}: {which}")
    observed &= keep
    if not (present := observed.any(axis=1)).all():
        raise DataError(f"No usable record is left for {listing(traits[~present])}.")
    kept = columns.subset(keep)
    stack = Stack(kept, observed[:, keep], traits) if spec.multivariate else Stack(kept)
    return stack, values[observed], observed, traits


def _weights(columns: Columns, name: str, keep: np.ndarray) -> np.ndarray:
    weights = columns.numbers(name)
    bad = np.flatnonzero(keep & ((weights < 0) | np.isinf(weights)))
    if len(bad):
        raise DataError(
            f"Weights must be finite and not negative, but {name!r} is {weights[bad[0]]:g} in "
            f"{columns.row_name(bad[0])}."
        )
    return weights
