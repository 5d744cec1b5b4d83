"""The record-covariance form: ``V`` as a dense matrix. It suits every design of modest size."""

import numpy as np

from gpmm.design import Design
from gpmm.linalg import dense_cholesky as dense
from gpmm.machine import FLOPS
from gpmm.solvers.base import Context, Cost
from gpmm.solvers.reml import costs
from gpmm.solvers.reml.components import components_of
from gpmm.solvers.reml.form import Form, VarianceParameters
from gpmm.solvers.reml.projection import ProjectedState, Traces, WhitenedState
from gpmm.solvers.reml.shares import RecordCovariance


class RecordForm(Form):
    """An evaluation factorises and inverts ``V``, in n³ operations."""

    name = "records"

    def __init__(self, design: Design, context: Context, reml: bool = True) -> None:
        super().__init__(design, context, reml)
        costs.form_kinships(self.components[:-1])
        self.covariance = RecordCovariance(dict(enumerate(self.components)))

    @classmethod
    def cost(cls, design: Design, context: Context) -> Cost:
        components, (n, p) = components_of(design), map(float, design.fixed.shape)
        setup, evaluation = costs.kinship_cost(components[:-1]), costs.dense_cost(components, n, p)
        return costs.whole_fit(design, setup, evaluation, n * (n + 4 * p) / FLOPS)

    def evaluate(self, parameters: VarianceParameters) -> ProjectedState:
        return _RecordState(self, parameters)


class _RecordState(WhitenedState):
    def __init__(self, form: RecordForm, parameters: VarianceParameters) -> None:
        super().__init__(form, parameters)
        self.form, self.seconds_per_column = form, form.design.n_records**2 / FLOPS
        self._factor = dense.factorise(form.covariance.upper(parameters))
        whitened = self.whiten(np.c_[self.design.fixed.toarray(), self.design.response])
        self.regress(whitened[:, :-1], whitened[:, -1:], dense.log_determinant(self._factor))

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return dense.substitute(self._factor, values)

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        return dense.substitute(self._factor, values, transposed=True)

    def traces(self) -> list[Traces]:
        inverse = dense.invert(self._factor)
        dense.downdate(inverse, self.whiten_transposed(self.restricting))
        return self.summed([self.form.covariance.traces(inverse, self.parameters)])
