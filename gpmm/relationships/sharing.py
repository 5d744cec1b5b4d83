"""One eigenbasis for several fits to subsets of the same records, as in cross-validation."""

import threading
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from gpmm.linalg.eigenbasis import Eigenbasis
from gpmm.relationships.relationship import Relationship


@dataclass(eq=False)
class SharedEigenbasis:
    """That of a relationship among some sorted ``levels``, worked out on first use."""

    levels: np.ndarray
    _basis: Eigenbasis | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def of(self, relationship: Relationship) -> Eigenbasis:
        with self._lock:
            self._basis = self._basis or relationship.among(self.levels).eigenbasis()
        return self._basis


_shared: WeakKeyDictionary[Relationship, SharedEigenbasis] = WeakKeyDictionary()


def share_eigenbasis(relationship: Relationship, levels: np.ndarray | None) -> None:
    """Says that many fits will have records on most of these levels; None ends that."""
    if levels is None:
        _shared.pop(relationship, None)
    else:
        _shared[relationship] = SharedEigenbasis(levels)


def shared_eigenbasis(relationship: Relationship, recorded: np.ndarray) -> SharedEigenbasis | None:
    """The one on offer, if it holds the recorded levels."""
    shared = _shared.get(relationship)
    return shared if shared and np.isin(recorded, shared.levels).all() else None
