"""An independent judge for `SparsePrecision`: exact draws by rejection, and weights for them."""

import numpy as np


def exact_draws(size, p, r, tau, scale, rng, eta=1.0):
    """Give precisions and their scales; fewer than ``size``, since some are rejected.

    ``r`` may hold one value for each proposal, and those that were kept are given last.
    """
    r = np.broadcast_to(r, size)
    edges = np.triu(rng.random((size, p, p)) < r[:, None, None], 1)
    upper = edges * rng.normal(0, 2 * eta * tau, (size, p, p))
    diagonal = rng.chisquare(2 * eta, (size, p))
    unitless = upper + upper.mT + diagonal[..., None] * np.eye(p)
    values = np.linalg.eigvalsh(unitless).clip(0)
    share = values.prod(axis=1) / diagonal.prod(axis=1)
    kept = (share > 0) & (rng.random(size) < share ** (eta - 1))
    scales = 1 / (2 * eta * scale**2) / rng.gamma(min(1 + eta / 5, 2), size=(kept.sum(), p))
    return unitless[kept] * np.sqrt(scales[:, :, None] * scales[:, None]), scales, r[kept]


def log_likelihoods(precisions, rows, nu=None):
    distances = np.einsum("ni,dij,nj->dn", rows, precisions, rows, optimize=True)
    terms = distances if nu is None else (nu + rows.shape[1]) * np.log1p(distances / nu)
    return (len(rows) * np.linalg.slogdet(precisions)[1] - terms.sum(axis=1)) / 2
