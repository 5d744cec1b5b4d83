"""sommer's ``mmer``."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import run_r

_SCRIPT = """
Z <- sweep(Z, 2, colMeans(Z))
seconds <- system.time({
  K <- tcrossprod(Z); dimnames(K) <- list(ids$id, ids$id)
  E <- diag(nlevels(data$env)); dimnames(E) <- list(levels(data$env), levels(data$env))
  EK <- kronecker(E, K, make.dimnames = TRUE)
  data$cell <- factor(paste(data$env, data$line, sep = ":"))
  fit <- mmer(yield ~ env, random = ~ vsr(line, Gu = K) + vsr(cell, Gu = EK), data = data,
              verbose = FALSE, dateWarning = FALSE)
})[["elapsed"]]
report(seconds = seconds, variances = unname(unlist(fit$sigma)), converged = fit$convergence)
"""


def marker_by_environment(data: pd.DataFrame, dosages: pd.DataFrame) -> dict[str, Any] | None:
    """``yield ~ env`` with ``snp + snp:env``, for dosages indexed by ``line``.

    Returns ``seconds`` for the kernels and the fit, the three ``variances``, ``converged`` and
    ``peak_gb``; None without sommer.
    """
    data = data.assign(line="L" + data.line.astype(str))  # so that R reads them as labels
    ids = pd.DataFrame({"id": "L" + dosages.index.astype(str)})
    return run_r("sommer", _SCRIPT, data=data, ids=ids, Z=np.asarray(dosages, float))
