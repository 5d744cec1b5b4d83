"""What every benchmark shares: inputs, isolated runs with peak memory, and the printed table."""

import importlib.util
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpmm

SHARED = Path(os.environ.get("GPMM_SHARED", Path(__file__).parents[2] / "shared"))
CACHE = Path(os.environ.get("GPMM_BENCHMARK_CACHE", Path(tempfile.gettempdir()) / "gpmm-scenarios"))


def shared() -> Path:
    """The folder of public data and scenarios; without it the benchmark ends with a message."""
    if not (SHARED / "scenarios.py").exists():
        print(f"Skipped: the shared data folder is absent: {SHARED}")
        sys.exit(0)
    return SHARED


def scenarios() -> Any:
    """The module that builds the scenarios."""
    spec = importlib.util.spec_from_file_location("scenarios", shared() / "scenarios.py")
    sys.modules["scenarios"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def scenario_folder(name: str) -> Path:
    """A cached folder with the scenario's genotypes.bed, pheno.csv and truth.npz."""
    folder = CACHE / name
    if not (folder / "truth.npz").exists():
        subprocess.run([sys.executable, shared() / "scenarios.py", name, folder], check=True)
    return folder


def load_scenario(name: str, **reading: Any) -> tuple[pd.DataFrame, Any, Any]:
    """A scenario's records, genotypes and true effects."""
    folder = scenario_folder(name)
    genotypes = gpmm.read_genotypes(folder / "genotypes.bed", **reading)
    return pd.read_csv(folder / "pheno.csv"), genotypes, np.load(folder / "truth.npz")


def accuracy(estimated: np.ndarray, true: np.ndarray) -> float:
    """The mean over columns of the correlation between estimated and true values."""
    a, b = estimated - estimated.mean(axis=0), true - true.mean(axis=0)
    return float(np.mean((a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0))))


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    """A call's result and its seconds."""
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def peak_gigabytes() -> float:
    """This process's peak resident memory so far (Linux)."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def _with_peak(function: Callable[..., dict[str, Any]], arguments: tuple) -> dict[str, Any]:
    row = function(*arguments)
    return {**row, "peak_gb": row.get("peak_gb", peak_gigabytes())}


def isolated(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """Runs a function that returns a row in a new process, and adds ``peak_gb`` if it has none."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


_R_PRELUDE = """
read_matrix <- function(name) {
  file <- file(paste0(name, ".bin"), "rb"); on.exit(close(file))
  shape <- readBin(file, "double", 2)
  matrix(readBin(file, "double", prod(shape)), shape[1], shape[2])
}
report <- function(...) {
  status <- readLines("/proc/self/status")
  peak <- as.numeric(gsub("\\\\D", "", grep("VmHWM", status, value = TRUE))) * 1024 / 1e9
  jsonlite::write_json(list(..., peak_gb = peak), "result.json", auto_unbox = TRUE, digits = NA)
}
"""


def run_r(package: str, script: str, **inputs: np.ndarray | pd.DataFrame) -> dict[str, Any] | None:
    """Runs an R script with a package attached, or returns None if either is not installed.

    Each input becomes an R variable of its name. The script ends with ``report(name = value)``.
    """
    attach = f"suppressMessages(library({package})); library(jsonlite)"
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", attach], capture_output=True).returncode
    ):
        print(f"Skipped {package}: R, jsonlite or the package is not installed.")
        return None
    with tempfile.TemporaryDirectory() as name:
        folder, lines = Path(name), [attach, _R_PRELUDE]
        for key, value in inputs.items():
            if isinstance(value, pd.DataFrame):
                value.to_csv(folder / f"{key}.csv", index=False)
                lines.append(f'{key} <- read.csv("{key}.csv", stringsAsFactors = TRUE)')
            else:
                matrix = value.reshape(len(value), -1)
                np.r_[matrix.shape, matrix.ravel("F")].astype(float).tofile(folder / f"{key}.bin")
                lines.append(f'{key} <- read_matrix("{key}")')
        (folder / "run.R").write_text("\n".join([*lines, script]))
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return json.loads((folder / "result.json").read_text())


def show(rows: list[dict[str, Any]]) -> None:
    """Prints rows as a table."""
    print(pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.6g}".format))
    sys.stdout.flush()
