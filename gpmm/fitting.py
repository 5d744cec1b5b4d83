"""`fit`: parse, compile, solve and label, in one call."""

import os
import re
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpmm.design import Design
from gpmm.design.columns import Columns
from gpmm.design.compiler import compile_design
from gpmm.design.given import Variances
from gpmm.errors import OptionError
from gpmm.formula import parse_model
from gpmm.genetics import Genotypes, Pedigree
from gpmm.machine import available_memory
from gpmm.progress import ProgressBar
from gpmm.results import Fit, label_solution
from gpmm.results.outcome import Run
from gpmm.results.scoring import GenotypeSource, open_genotypes
from gpmm.solvers import Context
from gpmm.solvers.dispatch import choose, run

DEFAULT_SEED = 0
_RESIDENT_SHARE = 0.1  # of the memory budget, up to which a genotype file is read whole


@dataclass(frozen=True)
class Resources:
    """The arguments of `fit` that say how to run, not what to fit."""

    seed: int | None = DEFAULT_SEED
    client: Any = None
    memory: float | str | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        seed = self.seed
        if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
            raise OptionError(f"seed must be a whole number from zero up, not {seed!r}.")
        if self.client is not None and not hasattr(self.client, "submit"):
            raise OptionError(f"client must be a Dask client, not {self.client!r}.")

    def budget(self) -> float:
        """Bytes: the budget given, within what the machine has free."""
        if self.memory is None:
            return available_memory()
        found = re.fullmatch(
            r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?\s*", str(self.memory).lower()
        )
        size = 0.0
        if found:
            size = float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")
        if size < 1e5:
            raise OptionError(f"memory is in bytes, or text such as '4GB'; got {self.memory!r}.")
        return min(size, available_memory())

    def open(
        self, genotypes: GenotypeSource | None, data: pd.DataFrame, id: str | None
    ) -> Genotypes | None:
        """Genotypes from any source. A large file stays on disk if its format allows."""
        if genotypes is None:
            return None
        if not isinstance(genotypes, str | os.PathLike):
            return open_genotypes(genotypes)
        ids = Columns(data).factor(id)[1] if isinstance(id, str) else None
        opened = open_genotypes(genotypes, known_ids=ids)
        if not opened.on_disk:
            return opened
        size = opened.shape[0] * opened.shape[1] * opened.dtype.itemsize
        if self.client is not None or size > _RESIDENT_SHARE * self.budget():
            return opened
        return open_genotypes(genotypes, on_disk=False, known_ids=ids)


def fit(
    formula: str,
    data: pd.DataFrame,
    *,
    random: str | None = None,
    residual: str | None = None,
    genotypes: GenotypeSource | None = None,
    id: str | None = None,
    kernels: Mapping[str, pd.DataFrame | Pedigree] | None = None,
    weights: str | None = None,
    start_variances: Variances | None = None,
    fixed_variances: Variances | None = None,
    method: str = "auto",
    seed: int | None = DEFAULT_SEED,
    client: Any = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Fits a mixed model.

    Parameters
    ----------
    formula : the response and the fixed terms, with lme4's bars if wanted
    random, residual : formulas such as ``"snp + snp:env"`` and ``"diag(env)"``
    genotypes : a `Genotypes`, a DataFrame indexed by id, or a path
    id : the column of ``data`` that names the individual
    kernels : labelled square DataFrames or pedigrees, by the names that ``vm()`` uses
    weights : a column; a record's residual variance is divided by its weight
    start_variances, fixed_variances : values by term, to start from or to hold
    method : a name from `list_solvers`, or ``"auto"`` for AI-REML where it is affordable
    seed : the same seed gives the same result
    client : a Dask client
    memory : a budget in bytes, or as ``"4GB"``; by default what is free
    progress : whether to show a bar; by default in a terminal or notebook
    **options : the method's own options

    Examples
    --------
    >>> data = pd.DataFrame({"plot": list("aabbcc"), "y": [1.0, 2.0, 4.0, 5.0, 8.0, 9.0]})
    >>> fit("y ~ 1 + (1 | plot)", data).varcomp.estimate.round(2).tolist()
    [12.08, 0.5]
    """
    start, resources = time.perf_counter(), Resources(seed, client, memory, progress)
    design = compile_design(
        parse_model(formula, random=random, residual=residual),
        data,
        genotypes=resources.open(genotypes, data, id),
        id=id,
        kernels=kernels,
        weights=weights,
        start_variances=start_variances,
        fixed_variances=fixed_variances,
    )
    return fit_design(design, method, options, resources, time.perf_counter() - start)


def fit_design(
    design: Design, method: str, options: dict[str, Any], resources: Resources, spent: float = 0
) -> Fit:
    """Solves and labels a compiled design; ``spent`` is the seconds that compiling took."""
    start, seed = time.perf_counter(), int(resources.seed or DEFAULT_SEED)
    context = Context(seed=seed, client=resources.client, memory=resources.budget())
    choice = choose(design, method, options, context)
    with closing(ProgressBar(choice.solver.name, resources.progress)) as context.on_progress:
        solution = run(choice, design, context)
    seconds = spent + time.perf_counter() - start
    how = Run(choice.solver.name, choice.reason, seconds, tuple(context.history))
    return label_solution(design, solution, how)
