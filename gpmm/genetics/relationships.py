"""Relationship matrices from markers and pedigrees, as labelled DataFrames."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import linalg

from gpmm.errors import DataError, LimitError, OptionError, gigabytes, listing, warn
from gpmm.genetics.codes import is_missing, spans
from gpmm.genetics.genotypes import STRIP_CELLS, Genotypes
from gpmm.genetics.kinship import checked_kinship
from gpmm.genetics.labels import find_labels
from gpmm.genetics.pedigree import Pedigree
from gpmm.genetics.quality import allele_frequencies
from gpmm.machine import available_memory


def vanraden_kinship(genotypes: Genotypes | pd.DataFrame) -> pd.DataFrame:
    """VanRaden's first additive matrix: ``Z Z' / (2 sum p q)`` for diploids.

    ``Z`` holds centred allele counts, with zero for missing calls, and ``p`` the frequencies in
    these genotypes. Dosages coded -1/0/1 or 0/1 give the matrix of their 0/1/2 form, and for
    polyploids the ploidy takes the place of 2.
    """
    genotypes = _as_genotypes(genotypes)
    span = genotypes.coding[1] - genotypes.coding[0]
    frequencies = np.nan_to_num(allele_frequencies(genotypes))
    # Counts are dosages times ploidy / span, and a count's variance is ploidy p q.
    scale = span**2 / _ploidy(genotypes) * np.sum(frequencies * (1 - frequencies))
    products = _products(genotypes, lambda columns: genotypes.centred(columns=columns))
    return _labelled(products, scale, genotypes.ids)


def dominance_kinship(genotypes: Genotypes | pd.DataFrame) -> pd.DataFrame:
    """The matrix of diploid dominance deviations: ``W W' / sum (2 p q)^2``.

    ``W`` is ``-2 p^2``, ``2 p q`` and ``-2 q^2`` for 0, 1 and 2 copies of the allele of frequency
    ``p`` (Vitezica's coding), linear between them, and zero for a missing call.
    """
    genotypes = _as_genotypes(genotypes)
    if (ploidy := _ploidy(genotypes)) != 2:
        raise DataError(f"The dominance kinship is for diploids, not a ploidy of {ploidy:g}.")
    low, high = genotypes.coding
    frequencies = np.nan_to_num(allele_frequencies(genotypes))
    heterozygous = False

    def deviations(columns: slice) -> np.ndarray:
        nonlocal heterozygous
        block, p = genotypes.read(columns=columns), frequencies[columns]
        counts, called = (block.astype(float) - low) * (2 / (high - low)), ~is_missing(block)
        mixed = 1 - np.abs(counts - 1)
        heterozygous = heterozygous or bool(np.any(called & (mixed > 0)))
        return np.where(called, mixed - (1 - 2 * p) * counts - 2 * p**2, 0)

    products = _products(genotypes, deviations)
    if not heterozygous:
        raise DataError("The genotypes have no heterozygous call, so they show no dominance.")
    return _labelled(products, np.sum((2 * frequencies * (1 - frequencies)) ** 2), genotypes.ids)


def gaussian_kinship(
    genotypes: Genotypes | pd.DataFrame, *, bandwidth: float = 1.0
) -> pd.DataFrame:
    """``exp(-bandwidth d / mean d)``, for squared distances ``d`` between individuals' dosages.

    The mean is over pairs of different individuals. A larger bandwidth makes relationships fall
    off sooner. Missing calls get their marker's mean.
    """
    if not 0 < bandwidth < np.inf:
        raise OptionError(f"bandwidth must be a positive number, not {bandwidth!r}.")
    genotypes = _as_genotypes(genotypes)
    matrix = _products(genotypes, lambda columns: genotypes.centred(columns=columns))
    lengths = matrix.diagonal().copy()
    for rows in spans(len(matrix), len(matrix), STRIP_CELLS):
        matrix[rows] = np.maximum(lengths[rows, None] + lengths - 2 * matrix[rows], 0)
    matrix *= -bandwidth * len(matrix) * (len(matrix) - 1) / matrix.sum()
    return _labelled(np.exp(matrix, out=matrix), 1.0, genotypes.ids)


def single_step_kinship(
    pedigree: Pedigree,
    genomic: Genotypes | pd.DataFrame,
    *,
    blend: float = 0.05,
    tune: bool = False,
) -> pd.DataFrame:
    """The matrix ``H`` that joins a pedigree and the genomic relationships of some of it.

    ``H = A + A_g inv(A_gg) (G - A_gg) inv(A_gg) A_g'``, where ``g`` are the genotyped.

    Parameters
    ----------
    genomic : `Genotypes`, whose VanRaden matrix is taken, or a labelled kinship
    blend : the weight of ``A_gg`` in ``G``
    tune : whether first to shift and scale ``G`` to the mean and mean diagonal of ``A_gg``
    """
    if not isinstance(pedigree, Pedigree):
        raise OptionError("The first argument must be a Pedigree, as read_pedigree returns.")
    if not 0 <= blend <= 1:
        raise OptionError(f"blend must be a weight from 0 to 1, not {blend!r}.")
    frame = vanraden_kinship(genomic) if isinstance(genomic, Genotypes) else genomic
    ids, marked = checked_kinship(frame, "genomic")
    pedigree = _with_founders(pedigree, ids)
    _check_room(len(pedigree), len(pedigree) ** 2 + 3 * len(pedigree) * len(ids))
    places = find_labels(ids, pedigree.ids)
    matrix = pedigree.relationship().to_numpy(copy=True)
    expected = matrix[np.ix_(places, places)]
    if tune and len(ids) > 1:
        wanted, found = (m.diagonal().mean() - m.mean() for m in (expected, marked))
        marked = expected.mean() + (marked - marked.mean()) * (wanted / found)
    try:
        regression = linalg.cho_solve(linalg.cho_factor(expected), matrix[places])
    except linalg.LinAlgError as error:
        raise DataError("The pedigree makes some genotyped individuals identical.") from error
    change = ((1 - blend) * (marked - expected)) @ regression
    for rows in spans(len(matrix), len(matrix), STRIP_CELLS):
        matrix[rows] += regression[:, rows].T @ change
    return _labelled(_mirrored(matrix), 1.0, pedigree.ids)


def _with_founders(pedigree: Pedigree, ids: np.ndarray) -> Pedigree:
    strangers = ids[find_labels(ids, pedigree.ids) < 0]
    if len(strangers) == len(ids):
        raise DataError(
            f"No genotyped individual is in the pedigree: the first has {listing(ids, 3)}, and "
            f"the second {listing(pedigree.ids, 3)}."
        )
    if not len(strangers):
        return pedigree
    warn(
        f"{len(strangers):,} genotyped individuals are not in the pedigree, and were added as "
        f"founders: {listing(strangers)}."
    )
    rows = pd.concat([pedigree.to_frame(), pd.DataFrame({"id": strangers})])
    return Pedigree.from_frame(rows, unknown=())


def _as_genotypes(given: Genotypes | pd.DataFrame) -> Genotypes:
    if not isinstance(given, Genotypes | pd.DataFrame):
        raise OptionError(
            "Give Genotypes, as read_genotypes returns, or a DataFrame indexed by id."
        )
    return given if isinstance(given, Genotypes) else Genotypes.from_frame(given)


def _ploidy(genotypes: Genotypes) -> float:
    return max(2, genotypes.coding[1] - genotypes.coding[0])


def _products(genotypes: Genotypes, coded: Callable[[slice], np.ndarray]) -> np.ndarray:
    """``W W'``, from blocks of the columns of ``W``."""
    count, markers = genotypes.shape
    _check_room(count, count**2)
    result = np.zeros((count, count), order="F")
    for columns in spans(markers if count else 0, count, max(STRIP_CELLS // 2, 256 * count)):
        result = linalg.blas.dsyrk(1.0, coded(columns).T, 1.0, result, trans=1, overwrite_c=True)
    if not result.trace() > 0:
        raise DataError("No marker varies among the individuals, so they have no relationships.")
    return _mirrored(result.T)


def _mirrored(matrix: np.ndarray) -> np.ndarray:
    """The matrix, with its lower triangle copied over the upper."""
    for row in range(len(matrix)):
        matrix[row, row + 1 :] = matrix[row + 1 :, row]
    return matrix


def _check_room(count: int, cells: int) -> None:
    if 8 * cells > (room := available_memory()):
        raise LimitError(
            f"A kinship of {count:,} individuals needs {gigabytes(8 * cells)}, and "
            f"{gigabytes(room)} are free. The term 'snp' fits markers without one."
        )


def _labelled(matrix: np.ndarray, scale: float, ids: np.ndarray) -> pd.DataFrame:
    matrix /= scale
    return pd.DataFrame(matrix, ids.tolist(), ids.tolist(), copy=False)
