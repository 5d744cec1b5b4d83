"""Fixtures shared by all tests."""

import os
from pathlib import Path

import pytest

# Test matrices are small, and parallel workers would fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED = Path(os.environ.get("GPMM_SHARED", Path(__file__).parents[2] / "shared"))


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference answers that lies beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip(f"the shared data folder is absent: {SHARED}")
    return SHARED
