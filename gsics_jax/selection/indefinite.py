"""A guard against indefinite matrices, under which the likelihood grows without bound as rho falls."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

RIDGE = 1e-4
"""At unit variances. Rounding leaves smaller negative eigenvalues, which no useful penalty would notice."""


def clipped(cov: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "p p"] | None:
    """The matrix with its negative eigenvalues set to zero and its variances kept, or None if it has none."""
    variances = np.diag(cov)
    if not (np.isfinite(cov).all() and (variances >= 0).all()):
        return None  # The solve names the fault.
    trial = cov.copy()
    np.fill_diagonal(trial, np.where(variances > 0, variances * (1 + RIDGE), 1))
    (factorise,) = lapack.get_lapack_funcs(["potrf"], [trial])
    if factorise(trial.T, overwrite_a=True, clean=False)[1] == 0:
        return None
    deviations = np.sqrt(variances, dtype=float)
    units = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(cov / units / units[:, None])
    factor = vectors[:, values > 0] * np.sqrt(values[values > 0])
    factor *= (deviations / np.maximum(np.linalg.norm(factor, axis=1), RIDGE))[:, None]
    return (factor @ factor.T).astype(cov.dtype)


def account(what: str, use: str) -> str:
    return (
        f"{what} indefinite, as pairwise and polychoric correlations can be, so the likelihood has no maximum as rho "
        f"falls. {use} with the negative eigenvalues clipped to zero."
    )
