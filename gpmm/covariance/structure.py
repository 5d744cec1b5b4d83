"""The interface of a covariance structure."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

STRUCTURES: dict[str, type["Structure"]] = {}


@dataclass(frozen=True)
class Structure(ABC):
    """A family of ``size x size`` covariance matrices. Subclasses register under ``name``."""

    name: ClassVar[str]
    correlated: ClassVar[bool] = True  # whether entries off the diagonal can be non-zero
    size: int

    def __init_subclass__(cls) -> None:
        STRUCTURES[cls.name] = cls

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The number of identifiable parameters, as counted by AIC."""

    @abstractmethod
    def project(self, matrix: np.ndarray) -> np.ndarray:
        """A member of the family near a symmetric matrix."""
