"""What a solver declares and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from gpmm.design import Design
from gpmm.errors import ModelError
from gpmm.machine import available_memory
from gpmm.solvers.options import Options
from gpmm.solvers.solution import Solution


@dataclass(frozen=True)
class Capabilities:
    """The models that a solver fits.

    Attributes
    ----------
    terms : of ``factor``, ``markers``, ``kernel``, ``pedigree``, ``grid``
    structures : of ``scalar``, ``diag``, ``us``, ``corh``, ``fa``, ``ar1``
    residuals : those structures, and ``spatial``
    slopes : terms whose incidence is not an indicator: random slopes and splines
    given_variances : ``start_variances`` and ``fixed_variances``
    families : responses that are not Gaussian
    """

    terms: tuple[str, ...] = ("factor",)
    structures: tuple[str, ...] = ("scalar",)
    residuals: tuple[str, ...] = ("scalar",)
    slopes: bool = False
    weights: bool = False
    given_variances: bool = False
    families: bool = False

    def obstacle(self, design: Design) -> str | None:
        """The first part of a design that lies outside these capabilities."""
        if design.family and not self.families:
            return f"the family {design.family.name!r}"
        for term in design.terms:
            if term.kind not in self.terms or not (term.indicator or self.slopes):
                return f"the term {term.label!r}"
            if (name := term.structure.name) not in self.structures:
                implied = f", whose structure is {name!r}" * (f"{name}(" not in term.label)
                return f"the term {term.label!r}{implied}"
        if design.residual.kind not in self.residuals:
            return f"the residual {design.residual.label!r}"
        if design.residual.weights is not None and not self.weights:
            return "weights"
        if not self.given_variances and any(part.given for part in design.components):
            return "given variances"
        return None


@dataclass(frozen=True)
class Cost:
    """An estimate made before fitting: seconds on two cores, and peak bytes in this process."""

    seconds: float
    memory: float


@dataclass
class Context:
    """What every solver gets beside its own options.

    Attributes
    ----------
    memory : the bytes that the fit may allocate in this process
    history : a row per call of `report`
    """

    seed: int = 0
    client: Any = None
    memory: float = field(default_factory=available_memory)
    on_progress: Callable[[str, int, int | None, dict[str, float]], None] | None = None
    history: list[dict[str, float]] = field(default_factory=list)

    def report(self, *, total: int | None = None, **figures: float) -> None:
        """Records one iteration's figures, such as ``loglik`` and ``change``."""
        self.history.append({"iteration": len(self.history) + 1, **figures})
        if self.on_progress:
            self.on_progress("iterating", len(self.history), total, figures)

    def advance(self, stage: str, done: int, total: int | None = None) -> None:
        """Shows progress through work that is not an iteration, such as reading strips."""
        if self.on_progress:
            self.on_progress(stage, done, total, {})


class Solver(ABC):
    """An estimation method: arrays in, a `Solution` out."""

    name: ClassVar[str]
    description: ClassVar[str] = ""
    capabilities: ClassVar[Capabilities] = Capabilities()
    options: ClassVar[type[Options]] = Options

    def obstacle(self, design: Design) -> str | None:
        """Completes "cannot fit ...", or None for a design that this solver fits."""
        return self.capabilities.obstacle(design)

    def cost(self, design: Design, options: Any, context: Context) -> Cost | None:
        """A quick estimate that allocates little, by which a model too big is refused."""
        return None

    @abstractmethod
    def solve(self, design: Design, options: Any, context: Context) -> Solution:
        """Fits a design that has no `obstacle`; ``options`` is an instance of `options`."""

    def extend(
        self, design: Design, solution: Solution, iterations: int, context: Context
    ) -> Solution:
        """Runs a sampler's chains for longer, from ``solution.state``."""
        raise ModelError(f"Method {self.name!r} is not a sampler, so it has no chains to extend.")
