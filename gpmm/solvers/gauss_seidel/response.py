"""The response with its fixed effects absorbed, in units of a typical deviation."""

import numpy as np

from gpmm.design import Design
from gpmm.linalg.absorption import Absorption


class Response(Absorption):
    """What least squares leaves of a design's response. No variance enters it.

    Attributes
    ----------
    unit : a typical deviation of the response; the iteration works in multiples of it
    offsets : (p,) least-squares fixed effects, in the response's own units
    deviations : (records,) least-squares residuals, in multiples of ``unit``
    trait_variances : (records,) the weighted mean square of the deviations of a record's trait
    """

    def __init__(self, design: Design) -> None:
        super().__init__(design.fixed, design.residual.weights)
        self.offsets, deviations = self.split(design.response)
        traits = np.zeros(design.n_records, np.intp) if design.traits is None else design.traits
        counts = np.bincount(traits)
        variances = np.bincount(traits, self.weights * deviations**2) / counts
        sizes = np.bincount(traits, self.weights * design.response**2) / counts
        # What is left of a constant trait is rounding error, which must not be fitted.
        constant = variances <= 1e-28 * sizes
        variances[constant] = np.where(sizes > 0, sizes, 1.0)[constant]
        if constant.any():
            deviations[constant[traits]] = 0
        self.unit = float(np.exp(np.mean(np.log(variances)) / 2))
        self.deviations = deviations / self.unit
        self.trait_variances = (variances / self.unit**2)[traits]

    def variances(
        self, records: np.ndarray | slice, levels: np.ndarray, size: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per level, from some records: the mean square deviation, whether it varies, its trait's.

        A level whose response is constant takes its trait's mean square.
        """
        counts = np.bincount(levels, minlength=size)
        squares = (self.weights * self.deviations**2)[records]
        own = np.bincount(levels, squares, size) / np.maximum(counts, 1)
        traits = np.bincount(levels, self.trait_variances[records], size)
        traits = np.where(counts > 0, traits / np.maximum(counts, 1), 1.0)
        varies = own > 1e-18 * traits
        return np.where(varies, own, traits), varies, traits
