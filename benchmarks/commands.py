"""Whole commands: ``gpmm --help``, and scoring 100,000 new lines by 4,000 markers from a .bed.

python -m benchmarks.commands
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed

import gpmm
from benchmarks.harness import isolated, show

LINES, MARKERS = 100_000, 4_000


def prepare(folder: Path) -> dict:
    """Saves a model of four environments, and writes new lines with the markers reversed."""
    trial = gpmm.simulate(lines=500, markers=MARKERS)
    old, rows = trial.genotypes, np.arange(LINES) % 500
    fit = gpmm.fit(
        "yield ~ env", trial.pheno, random="snp + snp:env", genotypes=old, id="line", method="thgs"
    )
    fit.save(folder / "model.gpmm")
    properties = {
        "iid": [f"N{k:06d}" for k in range(LINES)],
        "sid": old.markers[::-1].tolist(),
        "allele_1": old.counted_alleles[::-1].tolist(),
        "allele_2": old.other_alleles[::-1].tolist(),
    }
    to_bed(
        folder / "new.bed", np.ascontiguousarray(old.read()[:, ::-1])[rows], properties=properties
    )
    return {"gebv": fit.gebv().gebv.to_numpy()}


def command(*arguments: object) -> dict:
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, "-m", "gpmm", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"gpmm {arguments[0]} failed")
    seconds = time.perf_counter() - start
    return {"command": arguments[0], "seconds": seconds, "peak_gb": usage.ru_maxrss * 1024 / 1e9}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        wanted = np.tile(isolated(prepare, folder)["gebv"], LINES // 500)
        helped = command("--help") | {"peak_gb": np.nan}  # a child's peak includes its parent's
        files = "--genotypes", folder / "new.bed", "--out", folder / "scores.csv"
        scored = command("predict", folder / "model.gpmm", *files)
        error = np.abs(pd.read_csv(folder / "scores.csv").gebv - wanted).max()
        show([helped, scored | {"largest_error": error}])
