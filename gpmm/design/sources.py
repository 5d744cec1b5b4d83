"""Genotypes, kinships and pedigrees as bases, with the ids of their levels."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from gpmm.design.bases import Basis, KernelBasis, MarkerBasis, PrecisionBasis
from gpmm.design.remarks import Remarks
from gpmm.errors import DataError, OptionError, suggestion
from gpmm.formula import ModelSpec
from gpmm.genetics import Genotypes, Pedigree
from gpmm.genetics.kinship import checked_kinship

_ROUNDING = 1e-6  # negative eigenvalues below this share of the largest are a file's rounding
_FAR_FROM_POSITIVE = 0.1  # negative eigenvalues' sum, as a share of the positive ones'


@dataclass(frozen=True, eq=False)
class Source:
    """A basis, the ids of its levels, and what messages call it."""

    basis: Basis
    ids: np.ndarray
    title: str


def gather_sources(
    spec: ModelSpec,
    genotypes: Genotypes | pd.DataFrame | None,
    kernels: Mapping[str, pd.DataFrame | Pedigree] | None,
    remarks: Remarks,
) -> dict[str | None, Source]:
    """The sources that the model uses, by kernel name; the genotypes are under None."""
    if not isinstance(kernels, Mapping | None):
        raise OptionError("kernels must map names to kinships or pedigrees: kernels={'K': K}.")
    sources: dict[str | None, Source] = {}
    if any(term.markers for term in spec.random):
        sources[None] = _markers(genotypes, remarks)
    elif genotypes is not None:
        remarks.warn("The genotypes were not used: no random term has 'snp'.")
    for name in dict.fromkeys(term.kernel[1] for term in spec.random if term.kernel):
        if not kernels or name not in kernels:
            hint = suggestion(name, kernels) if kernels else ""
            raise OptionError(
                f"vm() names the kernel {name!r}, which was not given. Pass kernels={{{name!r}: "
                f"...}}, --kinship {name}=FILE or --pedigree {name}=FILE. {hint}"
            )
        sources[name] = _kernel(kernels[name], name, remarks)
    return sources


def as_genotypes(genotypes: object) -> Genotypes:
    if isinstance(genotypes, pd.DataFrame):
        return Genotypes.from_frame(genotypes)
    if not isinstance(genotypes, Genotypes):
        raise OptionError(
            "genotypes must be a Genotypes, a DataFrame indexed by id or a path, "
            f"not {type(genotypes).__name__}: individuals are matched by id, never by position."
        )
    return genotypes


def _markers(given: object, remarks: Remarks) -> Source:
    if given is None:
        raise OptionError("A term with 'snp' needs genotypes: pass genotypes= or --genotypes.")
    genotypes = as_genotypes(given)
    individuals, markers = genotypes.shape
    if not individuals or not markers:
        raise DataError(f"The genotypes have {individuals} individuals and {markers} markers.")
    remarks.note(f"Genotypes: {individuals:,} individuals, {markers:,} markers.")
    if missing := int(genotypes.missing_counts.sum()):
        share = missing / (individuals * markers)
        remarks.note(f"{missing:,} missing calls ({share:.1%}) were given their marker's mean.")
    for sentence in genotypes.notes:
        remarks.note(sentence)
    return Source(MarkerBasis(genotypes), genotypes.ids, "the genotypes")


def _kernel(given: pd.DataFrame | Pedigree, name: str, remarks: Remarks) -> Source:
    if isinstance(given, Pedigree):
        basis = PrecisionBasis(
            given.inverse(), given.log_determinant, 1 + given.inbreeding, given.times
        )
        return Source(basis, given.ids, f"the pedigree {name!r}")
    ids, matrix = checked_kinship(given, name)
    return Source(KernelBasis(_positive(matrix, name, remarks)), ids, f"the kinship {name!r}")


def _positive(matrix: np.ndarray, name: str, remarks: Remarks) -> np.ndarray:
    """The matrix itself if it is positive semi-definite; the test's tiny ridge is not kept."""
    trial = matrix.copy()
    trial[np.diag_indices_from(trial)] += 1e-12 * np.trace(matrix)
    if linalg.lapack.dpotrf(trial.T, overwrite_a=True)[1] == 0:
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    negative = values < 0
    span = f"eigenvalues from {values[0]:.3g} to {values[-1]:.3g}"
    if values[-1] <= 0 or -values[negative].sum() > _FAR_FROM_POSITIVE * values[~negative].sum():
        raise DataError(
            f"The kinship {name!r} is far from positive semi-definite: it has {span}. "
            "Is it a matrix of distances, or an edited one?"
        )
    say = remarks.warn if values[0] < -_ROUNDING * values[-1] else remarks.note
    say(f"The kinship {name!r} has {span}; its {negative.sum()} negative ones were set to zero.")
    excess = vectors[:, negative] * np.sqrt(-values[negative])
    return matrix + excess @ excess.T
