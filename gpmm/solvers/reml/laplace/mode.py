"""The likelihood at given variances, maximised over the fixed effects and the family's parameters.

With the random part ``K alpha`` at its mode, where ``alpha`` is each record's score, it is::

    log p(y | eta) - alpha' K alpha / 2 - log|I + W K| / 2

The first two terms make a weighted mixed model at each Newton step. The last depends on ``eta``
through the weights. Its gradient, the *pull*, is held during a step, and enters the equations of
the fixed effects and of the family's parameters, but not those of the mode.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpmm.design import Design
from gpmm.families import Derivatives, Family
from gpmm.linalg.anderson import Anderson
from gpmm.linalg.least_squares import LeastSquares
from gpmm.solvers.reml.form import VarianceParameters
from gpmm.solvers.reml.laplace.reweighting import Reweighting, Working

TIGHT = 1e-11  # twice the gain in log-likelihood at which the search ends
_LEAST_WEIGHT = 1e-10  # of a record whose outcome is all but certain, at a prior weight of one
_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class Effects:
    """Fixed coefficients, ``alpha``, the random part ``K alpha``, and the family."""

    fixed: np.ndarray
    alpha: np.ndarray
    random: np.ndarray
    family: Family

    @property
    def coordinates(self) -> np.ndarray:
        """Of what the likelihood is maximised over at given variances."""
        return np.r_[self.fixed, self.family.coordinates]

    def moved(self, step: np.ndarray) -> "Effects":
        """A step lists changes in the order of the fields."""
        ends = np.cumsum([len(self.fixed), len(self.alpha), len(self.random)])
        fixed, alpha, random, own = np.split(step, ends)
        family = self.family.moved(self.family.room(own))
        return Effects(self.fixed + fixed, self.alpha + alpha, self.random + random, family)


@dataclass(frozen=True, eq=False)
class Mode:
    """The end of a search.

    Attributes
    ----------
    pull : ``V⁻¹ W⁻¹`` times the gradient of the log-determinant's term by ``eta``
    own_covariance : of the family's free parameters
    fixed_slopes : (p, q) how the fixed coefficients follow those parameters
    """

    effects: Effects
    loglik: float
    working: Working
    pull: np.ndarray
    own_covariance: np.ndarray
    fixed_slopes: np.ndarray


Merit = Callable[[Effects, np.ndarray], float]  # of some effects, and the step that led to them


class ModeSearch:
    """Each search starts where the last one ended."""

    def __init__(self, design: Design, linear: Reweighting) -> None:
        self.design, self.linear, count = design, linear, design.n_records
        self.y, self.offset = design.response, 0 if design.offset is None else design.offset
        self.weights = design.residual.record_weights
        centred = bool(np.abs(LeastSquares(design.fixed).split(np.ones(count))[1]).max() < 1e-6)
        family, self._eta = design.family.start(self.y, self.weights, centred)
        fixed = np.zeros(design.fixed.shape[1])
        self._last = Effects(fixed, np.zeros(count), np.zeros(count), family)
        self._gradient = self._last_gradient = np.zeros(count)
        self._constant = family.constant(self.y, self.weights)

    def eta(self, effects: Effects) -> np.ndarray:
        return self.offset + self.design.fixed @ effects.fixed + effects.random

    def find(self, parameters: VarianceParameters, looseness: float = 0.0) -> Mode:
        """Ends once the gain is `TIGHT`, or so small a share of the first step's."""
        effects, anderson = self._restart(parameters), Anderson(4)
        position, previous, tol = np.zeros(1), np.inf, 0.0
        for _ in range(_MOST_STEPS):
            step, gain, mode, merit = self._newton(effects, parameters)
            if not np.isfinite(gain):
                break
            tol = tol or max(TIGHT, looseness * min(gain, 1.0))
            if gain < tol or previous <= gain < 1e-7:  # or only rounding error is left
                self._last, self._eta = mode.effects, self.eta(mode.effects)
                self._last_gradient = self._gradient
                return mode
            # Holding the pull makes the last steps converge only linearly.
            leap = anderson.extrapolate(position + 0 * step, position + step, self._scales(mode))
            leap, previous = leap - position, gain
            if gain < 0.1 and merit(effects.moved(leap), leap) > merit(effects, 0 * step) - gain:
                step = leap
            else:
                anderson, step = Anderson(4), _shortened(merit, effects, step)
            effects, position = effects.moved(step), position + step
        raise np.linalg.LinAlgError("The random effects have no mode at these variances.")

    def curvature(self, mode: Mode, directions: np.ndarray) -> np.ndarray:
        """Minus the second derivatives by `Effects.coordinates`, times some directions that are
        about a standard error long. The mode follows each to first order."""
        here, working, count = mode.effects, mode.working, len(mode.effects.fixed)
        steps, weights = 1e-4 * directions, working.weights[:, None]
        slopes = here.family.derivatives(self.y, self.weights, self.eta(here)).score_slopes
        response = slopes @ steps[count:] / weights - self.design.fixed @ steps[:count]
        alpha = working.solve(response)
        steps = np.r_[steps[:count], alpha, response - alpha / weights, steps[count:]]
        scores = []
        for effects in (here, *map(here.moved, steps.T)):
            found, beside = self._linearised(effects.family, self.eta(effects), working.parameters)
            _, pull, _, own_pull = _pulls(found, beside)
            scores.append(
                np.r_[(found.score + pull) @ self.design.fixed, found.own_score + own_pull]
            )
        return (scores[0] - np.array(scores[1:])).T / 1e-4

    def _restart(self, parameters: VarianceParameters) -> Effects:
        """A step from the last ``eta``, whose ``alpha`` does not hold at other variances."""
        last, incidence = self._last, self.design.fixed
        found, working = self._linearised(last.family, self._eta, parameters)
        response = self._eta - self.offset + found.score / working.weights
        pulled = response + self._last_gradient / working.weights
        fixed = working.project(pulled[:, None])[0][:, 0]
        response -= incidence @ fixed
        alpha = working.solve(response[:, None])[:, 0]
        bare = Effects(last.fixed, 0 * alpha, 0 * alpha, last.family)
        random = response - alpha / working.weights
        step = np.r_[fixed - last.fixed, alpha, random, 0 * found.own_score]
        whole = bare.moved(step)
        if self._penalised(whole) >= self._penalised(bare) - 1:
            return whole
        return bare.moved(_shortened(self._penalised, bare, step))

    def _newton(
        self, effects: Effects, parameters: VarianceParameters
    ) -> tuple[np.ndarray, float, Mode, Merit]:
        """The step, twice its gain, the mode if that is negligible, and what the step raises."""
        eta, family, incidence = self.eta(effects), effects.family, self.design.fixed
        found, working = self._linearised(family, eta, parameters)
        (gradient, pull, direct, own_pull), weights = _pulls(found, working), working.weights
        response, slopes = eta - self.offset + found.score / weights, found.score_slopes
        # The first column is the step at the family's present parameters; the others follow them.
        columns = np.c_[response + gradient / weights, slopes / weights[:, None]]
        fixed, alpha = working.project(columns)
        alpha[:, 0] -= pull
        columns[:, 0] = response
        random = columns - incidence @ fixed - alpha / weights[:, None]
        moves = np.r_[fixed, alpha, random]
        moves[:, 0] -= np.r_[effects.fixed, effects.alpha, effects.random]
        shifts = incidence @ moves[: len(fixed)] + moves[-len(eta) :]
        own_score = found.own_score + own_pull + shifts[:, 0] @ slopes
        own_covariance = _inverse(found.own_information - slopes.T @ shifts[:, 1:])
        own = family.room(own_covariance @ own_score)
        step, shift = np.r_[moves @ np.r_[1, own], own], shifts @ np.r_[1, own]
        first = np.split(moves[len(fixed) :, 0], 2)
        gain = weights @ shifts[:, 0] ** 2 + abs(first[0] @ first[1]) + own_score @ own
        fixed_pull, ended = pull @ incidence, effects.moved(step)
        loglik = self._penalised(ended) + gradient @ shift + direct @ own
        loglik += self._constant - (working.log_determinant + np.log(weights).sum()) / 2

        def merit(trial: Effects, taken: np.ndarray) -> float:
            pulled = fixed_pull @ taken[: len(fixed)] + own_pull @ taken[len(taken) - len(own) :]
            return self._penalised(trial) + pulled

        self._gradient = gradient
        mode = Mode(ended, loglik, working, pull, own_covariance, fixed[:, 1:])
        return step, float(gain), mode, merit

    def _penalised(self, effects: Effects, taken: np.ndarray | None = None) -> float:
        logliks = effects.family.loglik(self.y, self.weights, self.eta(effects))
        return float(logliks.sum() - effects.alpha @ effects.random / 2)

    def _linearised(
        self, family: Family, eta: np.ndarray, parameters: VarianceParameters
    ) -> tuple[Derivatives, Working]:
        found = family.derivatives(self.y, self.weights, eta)
        weights = np.maximum(found.information, _LEAST_WEIGHT * self.weights)
        return found, self.linear.at(parameters, weights)

    def _scales(self, mode: Mode) -> np.ndarray:
        """What makes the entries of a step comparable: about their inverse standard errors."""
        weights = mode.working.weights
        fixed, own = weights @ self.design.fixed.power(2), 1 / mode.own_covariance.diagonal()
        return np.sqrt(np.r_[fixed, 0 * weights, weights, own])


def _pulls(found: Derivatives, working: Working) -> tuple[np.ndarray, ...]:
    """The gradient of the log-determinant's term by ``eta``, and what is left of it once the mode
    follows; and the same two by the family's parameters."""
    weights, variances = working.weights, working.leverages / working.weights
    gradient, direct = -variances * found.skew / 2, -variances @ found.information_slopes / 2
    pull = working.solve((gradient / weights)[:, None])[:, 0]
    return gradient, pull, direct, direct + (gradient - pull) / weights @ found.score_slopes


def _shortened(merit: Merit, effects: Effects, step: np.ndarray) -> np.ndarray:
    """Halves a step until it loses nothing."""
    before = merit(effects, 0 * step)
    for _ in range(60):
        if merit(effects.moved(step), step) >= before - 1e-10 * abs(before):
            break
        step = step / 2
    return step


def _inverse(information: np.ndarray) -> np.ndarray:
    """Positive definite, also where the likelihood is not concave in the family's parameters."""
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    return vectors / np.maximum(np.abs(values), 1e-12) @ vectors.T
