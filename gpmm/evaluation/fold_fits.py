"""One method on one fold, here or on a Dask worker."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpmm.design.columns import Columns
from gpmm.design.responses import response_expressions
from gpmm.errors import GpmmError, collecting_warnings
from gpmm.evaluation.study import Candidate, Study
from gpmm.fitting import fit_design
from gpmm.formula.functions import variables
from gpmm.results.prediction import predict
from gpmm.solvers import Solver, get_solver, register_solver


@dataclass(frozen=True, eq=False)
class Task:
    """The held-out records, as positions of their traits and of their rows in the data."""

    candidate: Candidate
    traits: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Trial:
    """A task's outcome; ``predicted`` is None if the method could not fit the fold."""

    predicted: np.ndarray | None
    estimable: np.ndarray | None
    converged: bool
    seconds: float
    note: str


def run_tasks(study: Study, data: pd.DataFrame, tasks: Sequence[Task]) -> Iterator[Trial]:
    client = study.resources.client
    study = replace(study, resources=replace(study.resources, client=None, progress=False))
    if client is None:
        yield from (_try(study, data, task) for task in tasks)
        return
    solvers = [get_solver(c.method) for c in study.candidates if c.method != "auto"]
    (shared,) = client.scatter([_Shared(study, data, solvers)], broadcast=True, hash=False)
    futures = [client.submit(_Shared.run, shared, task, pure=False) for task in tasks]
    yield from (future.result() for future in futures)


@dataclass(frozen=True, eq=False)
class _Shared:
    study: Study
    data: pd.DataFrame
    solvers: list[Solver]

    def run(self, task: Task) -> Trial:
        for solver in self.solvers:  # one registered by a call is unknown to the worker
            register_solver(solver, replace=True)
        return _try(self.study, self.data, task)


def _try(study: Study, data: pd.DataFrame, task: Task) -> Trial:
    rows, places = np.unique(task.rows, return_inverse=True)
    with collecting_warnings() as messages:
        try:
            design = study.compile(_training(study, data, task))
            fit = fit_design(design, task.candidate.method, task.candidate.options, study.resources)
            cells, estimable = predict(fit._outcome, data.iloc[rows], lenient=True)
        except GpmmError as error:
            return Trial(None, None, False, np.nan, str(error))
    # What the compiler left out was said once already, for the whole data.
    note = " ".join(m for m in messages if not m.partition(" ")[2].startswith("records were"))
    held: Any = task.traits, places
    return Trial(cells[held], estimable[held], fit.converged, fit.seconds, note)


def _training(study: Study, data: pd.DataFrame, task: Task) -> pd.DataFrame:
    """The data with every held-out response erased."""
    columns, training = Columns(data), data.copy(deep=False)
    expressions = response_expressions(study.spec, columns)
    predictors = {*study.spec.fixed.columns, *(c for t in study.spec.random for c in t.columns)}
    for trait, rows in pd.Series(task.rows).groupby(task.traits):
        held = np.zeros(len(data), dtype=bool)
        held[rows.to_numpy()] = True
        names = variables(expressions[trait])
        for name in [name for name in names if name not in predictors] or names:
            training[columns.names[name]] = training[columns.names[name]].mask(held).array
    return training
