"""The maximum of a concave quadratic within bounds and positive semi-definite cones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack


@dataclass(frozen=True, eq=False)
class Cone:
    """Requires a symmetric matrix to be positive semi-definite.

    Its entries ``(rows, columns)`` are ``sign * (x[index] - offset)``, and the others zero.
    """

    index: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    offset: np.ndarray | float = 0.0
    sign: float = 1.0

    def linear(self, x: np.ndarray) -> np.ndarray:
        return self._matrix(self.sign * x[self.index])

    def slack(self, x: np.ndarray) -> np.ndarray:
        return self._matrix(self.sign * (x[self.index] - self.offset))

    def adjoint(self, matrix: np.ndarray) -> np.ndarray:
        return self.sign * self._counts * matrix[self.rows, self.columns]

    def hessian(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """``tr(E_i first E_j second)``, where ``E_i`` is the derivative by coordinate ``i``."""
        r, c = self.rows, self.columns
        crossed = first[r][:, c] * second[c][:, r]
        total = first[r][:, r] * second[c][:, c] + first[c][:, c] * second[r][:, r]
        return (total + crossed + crossed.T) * np.outer(self._counts, self._counts) / 4

    def assign(self, x: np.ndarray, slack: np.ndarray) -> None:
        x[self.index] = self.offset + self.sign * slack[self.rows, self.columns]

    @property
    def _counts(self) -> np.ndarray:
        return np.where(self.rows == self.columns, 1, 2)

    def _matrix(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros((self.columns[-1] + 1,) * 2)
        result[self.rows, self.columns] = result[self.columns, self.rows] = values
        return result


def maximise(
    gradient: np.ndarray,
    hessian: np.ndarray,
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    cones: Sequence[Cone] = (),
) -> np.ndarray:
    """The feasible ``x = start + d`` with the greatest ``gradient'd - d'hessian d / 2``.

    ``start`` is feasible and ``hessian`` positive definite. What ends on a boundary is exactly on
    it: equal to its bound, or with eigenvalues of zero.
    """
    result = _within_bounds(gradient, hessian, start, *bounds)
    if all(np.linalg.eigvalsh(cone.slack(result))[0] >= 0 for cone in cones):
        return result
    loose = np.ones(len(start), bool)
    for cone in cones:
        loose[cone.index] = False
    boxes = []
    for bound, sign in zip(bounds, (1, -1), strict=True):
        if len(index := np.flatnonzero(loose & np.isfinite(bound))):
            diagonal = np.arange(len(index))
            boxes.append(Cone(index, diagonal, diagonal, bound[index], sign))
    result, duals = _interior_point(gradient, hessian, start, bounds, [*cones, *boxes])
    for number, (cone, dual) in enumerate(zip([*cones, *boxes], duals, strict=True)):
        _snap(result, cone, dual, hessian, number >= len(cones))
    return np.clip(result, *bounds)


def ridged(hessian: np.ndarray, least: np.ndarray) -> np.ndarray:
    """With just enough of its diagonal plus ``least`` added to be positive definite."""
    for share in 10.0 ** np.arange(-12, 12, 2):  # more only if rounding made it indefinite
        result = hessian + np.diag(share * (np.abs(hessian.diagonal()) + least))
        if not lapack.dpotrf(result - np.diag(share / 2 * result.diagonal()))[1]:
            break
    return result


def secant_update(hessian: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """BFGS, for the fall of the gradient over a step. Powell's damping keeps it definite."""
    image = hessian @ step
    predicted, observed = step @ image, step @ fall
    if predicted <= 0:
        return hessian
    if observed < 0.2 * predicted:
        share = 0.8 * predicted / (predicted - observed)
        fall, observed = share * fall + (1 - share) * image, 0.2 * predicted
    return hessian + np.outer(fall, fall) / observed - np.outer(image, image) / predicted


def _within_bounds(
    gradient: np.ndarray,
    hessian: np.ndarray,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """The active-set method, which usually takes a single factorisation from a warm start."""
    x, scale = start.copy(), np.sqrt(hessian.diagonal())
    active = ((x <= lower) & (gradient <= 0)) | ((x >= upper) & (gradient >= 0))
    for _ in range(20 + 5 * len(x)):
        step, free = np.zeros(len(x)), np.flatnonzero(~active)
        if len(free):
            factor = cho_factor(hessian[free][:, free], check_finite=False)
            step[free] = cho_solve(factor, (gradient - hessian @ (x - start))[free])
        limit = np.where(step < 0, lower, upper)
        room = np.divide(limit - x, step, out=np.full(len(x), np.inf), where=step != 0)
        if room[first := np.argmin(room)] < 1:
            x = np.clip(x + room[first] * step, lower, upper)
            x[first], active[first] = limit[first], True
            continue
        x = np.clip(x + step, lower, upper)
        inward = (gradient - hessian @ (x - start)) / scale * np.where(x <= lower, 1, -1) * active
        if inward.max() <= 1e-10:
            break
        active[np.argmax(inward)] = False
    return x


def _interior_point(
    gradient: np.ndarray,
    hessian: np.ndarray,
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    cones: Sequence[Cone],
) -> tuple[np.ndarray, list[np.ndarray]]:
    """A primal-dual path-following method with the HKM direction; returns the duals too."""
    x, margin = start.copy(), np.minimum(hessian.diagonal() ** -0.5, 0.1)
    for cone in cones:  # step inside
        diagonal = cone.index[cone.rows == cone.columns]
        x[diagonal] += cone.sign * margin[diagonal]
    x = np.clip(x, bounds[0] + margin / 2, bounds[1] - margin / 2)
    weight = max(1e-3, np.abs(gradient * margin).max())
    duals = [weight * np.linalg.inv(cone.slack(x)) for cone in cones]
    order, centring, infeasible = sum(map(len, duals)), 0.3, 1.0
    for _ in range(100):
        slacks = [cone.slack(x) for cone in cones]
        gap = sum(np.vdot(*pair) for pair in zip(slacks, duals, strict=True))
        right, system = gradient - hessian @ (x - start), hessian.copy()
        if gap < max(1e-11, 1e-9 * (gradient + right) @ (x - start)) and infeasible < 1e-8:
            break
        try:
            target, inverses = centring * gap / order, [np.linalg.inv(slack) for slack in slacks]
            for cone, inverse, dual in zip(cones, inverses, duals, strict=True):
                system[np.ix_(cone.index, cone.index)] += cone.hessian(inverse, dual)
                right[cone.index] += target * cone.adjoint(inverse)
            step = cho_solve(cho_factor(system, check_finite=False), right, check_finite=False)
            moves, reach = [], 1.0
            for cone, slack, inverse, dual in zip(cones, slacks, inverses, duals, strict=True):
                move = target * inverse - dual - inverse @ cone.linear(step) @ dual
                moves.append((move + move.T) / 2)
                reach = min(reach, _reach(slack, cone.linear(step)), _reach(dual, moves[-1]))
        except np.linalg.LinAlgError:  # as near to the boundary as rounding allows
            break
        x += reach * step
        duals = [dual + reach * move for dual, move in zip(duals, moves, strict=True)]
        centring, infeasible = max(0.05, (1 - reach) ** 1.5), infeasible * (1 - reach)
    return x, duals


def _reach(matrix: np.ndarray, move: np.ndarray) -> float:
    """Most of the share of a move that keeps a matrix positive definite, and at most one."""
    root = np.linalg.inv(np.linalg.cholesky(matrix))
    return 0.95 / max(0.95, -np.linalg.eigvalsh(root @ move @ root.T)[0])


def _snap(x: np.ndarray, cone: Cone, dual: np.ndarray, hessian: np.ndarray, box: bool) -> None:
    """Zeroes each eigenvalue that the barrier alone holds off the boundary."""
    slack = cone.slack(x)
    values, vectors = (slack.diagonal(), np.eye(len(slack))) if box else np.linalg.eigh(slack)
    moves = vectors[cone.rows] * vectors[cone.columns]
    curvatures = np.sum(moves * (hessian[np.ix_(cone.index, cone.index)] @ moves), axis=0)
    kept = values * curvatures > np.sum(vectors * (dual @ vectors), axis=0)
    cone.assign(x, (vectors * np.maximum(values, 0) * kept) @ vectors.T)
