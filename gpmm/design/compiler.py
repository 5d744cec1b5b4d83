"""A `ModelSpec` and data to a `Design`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from gpmm.design.bases import MarkerBasis
from gpmm.design.columns import Columns, Stack
from gpmm.design.encoding import Encoding, Markers
from gpmm.design.field import find_field
from gpmm.design.fixed import FixedEncoding, compile_fixed
from gpmm.design.given import Variances, compile_given
from gpmm.design.model import Design
from gpmm.design.random_terms import compile_term
from gpmm.design.records import Records, predictor_columns, select_records
from gpmm.design.remarks import Remarks
from gpmm.design.residuals import compile_residual, unit_columns
from gpmm.design.sources import Source, gather_sources
from gpmm.errors import DataError, OptionError, listing
from gpmm.formula import Column, ModelSpec
from gpmm.genetics import Genotypes, Pedigree


def compile_design(
    spec: ModelSpec,
    data: pd.DataFrame,
    *,
    genotypes: Genotypes | pd.DataFrame | None = None,
    id: str | None = None,
    kernels: Mapping[str, pd.DataFrame | Pedigree] | None = None,
    weights: str | None = None,
    start_variances: Variances | None = None,
    fixed_variances: Variances | None = None,
) -> Design:
    """Compiles a parsed model against data. The arguments are those of `gpmm.fit`."""
    columns, remarks = Columns(data), Remarks()
    for argument, name in (("id", id), ("weights", weights)):
        if not isinstance(name, str | None):
            raise OptionError(f"{argument} is the name of a column, not a {type(name).__name__}.")
        if name is not None:
            columns.series(name)
    sources = gather_sources(spec, genotypes, kernels, remarks)
    if None in sources and id is None:
        raise OptionError("A term with 'snp' needs id= (--id): the column that names individuals.")
    related = [t.kernel or (str(id), None) for t in spec.random if t.kernel or t.markers]
    if id is None and related:  # with several candidates, the one with the most individuals
        id = max(sorted(name for name, _ in related), key=lambda n: len(columns.factor(n)[1]))
    needed = [*predictor_columns(spec, id, residual=True), *unit_columns(spec, id), weights]
    stack, response, observed, traits = select_records(
        spec,
        columns,
        [name for name in needed if name is not None],
        [(name, sources[key]) for name, key in dict.fromkeys(related)],
        weights,
        remarks,
    )
    matrix, fixed = compile_fixed(spec.fixed, stack)
    _check_fixed(spec, fixed, stack, remarks)
    _check_response(response, matrix.shape[1], traits)
    compiled = [compile_term(term, stack, id, sources) for term in spec.random]
    residual, residual_encoding = compile_residual(spec, stack, id, weights)
    labels = tuple(encoding for _, encoding in compiled)
    markers = _markers(sources.get(None))
    encoding = Encoding(spec, id, weights, traits, fixed, labels, residual_encoding, markers)
    given = compile_given(encoding, start_variances, fixed_variances)
    return Design(
        response=response,
        fixed=matrix,
        terms=tuple(replace(term, given=given.get(k)) for k, (term, _) in enumerate(compiled)),
        residual=replace(residual, given=given.get(len(compiled))),
        traits=stack.trait_codes,
        encoding=encoding,
        records=Records(data.index, observed, tuple(remarks), find_field(spec, columns)),
    )


def _check_fixed(spec: ModelSpec, fixed: FixedEncoding, stack: Stack, remarks: Remarks) -> None:
    grouping = {name for term in (*spec.random, spec.residual) for name in term.factor_columns}
    for variable in fixed.coding.variables:
        name = variable.name
        if not isinstance(variable.expression, Column):
            continue
        if variable.levels is None and name in grouping:
            remarks.warn(
                f"{name!r} is numeric, so it is a covariate in the fixed part but a factor in the "
                f"random part. Write C({name}) for a mean per level."
            )
        elif variable.levels is not None and (word := _stray_word(variable.levels)):
            remarks.warn(
                f"{name!r} is treated as a factor because it holds {word!r} among its numbers. "
                f"Correct that for a covariate, or write C({name})."
            )
    if not fixed.kept.all():
        names = np.array(fixed.coding.names, dtype=object)
        dropped = pd.unique(names[np.flatnonzero(~fixed.kept) % len(names)])
        where = "" if stack.traits is None else " for some traits"
        remarks.warn(
            f"{len(dropped):,} aliased fixed effects were dropped{where}: {listing(dropped)}."
        )


def _stray_word(levels: pd.Index) -> str | None:
    """The word, if levels are measurements with decimals but for one or two words."""
    if len(levels) < 8 or levels.dtype.kind in "iufbmM":
        return None
    numbers = pd.to_numeric(pd.Series(levels[:2000].tolist(), dtype=object), errors="coerce")
    words = levels[:2000][numbers.isna().to_numpy()]
    return str(words[0]) if 1 <= len(words) <= 2 and (numbers.dropna() % 1 != 0).any() else None


def _check_response(response: np.ndarray, rank: int, traits: pd.Index) -> None:
    if len(response) <= rank:
        raise DataError(
            f"The fixed part has {rank:,} coefficients for {len(response):,} records, "
            "which leaves nothing to estimate a variance from."
        )
    if response.min() == response.max():
        raise DataError(f"The response {listing(traits)} is {response[0]:g} in every record.")


def _markers(source: Source | None) -> Markers | None:
    if source is None or not isinstance(source.basis, MarkerBasis):
        return None
    g = source.basis.genotypes
    return Markers(
        g.markers, g.means, g.chromosomes, g.positions, g.counted_alleles, g.other_alleles, g.coding
    )
