"""`fit` as a scikit-learn covariance estimator."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import pinvh

import pymc_ggm as ggm
from pymc_ggm.api.model import meant_for
from pymc_ggm.data.covariance import MIN_ROWS, Covariance
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.results.layout import read_settings

try:
    from joblib import effective_n_jobs
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils.validation import check_random_state, validate_data
except ImportError as error:
    _CAUSE = error

    # The name must still import, or `from pymc_ggm import *` would need scikit-learn.
    class EmpiricalCovariance:  # type: ignore[no-redef]
        def __new__(cls, *args: Any, **kwargs: Any) -> Self:
            raise ImportError(
                "GraphicalCovariance needs scikit-learn 1.6 or later: pip install "
                "'pymc-ggm[sklearn]'."
            ) from _CAUSE


class GraphicalCovariance(EmpiricalCovariance):
    """A covariance with a sparse inverse, averaged over graphs, in place of ``GraphicalLassoCV``.

    It has the prior of `fit`. Its rows are always Gaussian, since it must give a covariance in the
    data's own units.

    Parameters
    ----------
    graphs : {"all", "decomposable"}
        As in `fit`. The default is any graph, as the graphical lasso allows.
    tau, r, draws, chains, max_effort
        As in `fit`.
    assume_centered : bool
        Whether the mean is known to be 0.
    n_jobs : int, optional
        The threads to use: one by default, and all cores with -1.
    random_state : int, Generator, RandomState or None
        Reproduces the estimate. None draws on NumPy's global state, as in scikit-learn.

    Attributes
    ----------
    covariance_ : ndarray of shape (p, p)
        The posterior mean, which gives the Gaussian that predicts new rows best.
    precision_ : ndarray of shape (p, p)
        Its inverse. An improbable edge's entry is near 0, and seldom exactly 0.
    location_ : ndarray of shape (p,)
        The columns' means.
    edge_probabilities_ : ndarray of shape (p, p)
        Each edge's posterior probability.
    result_ : InferenceData or DataTree
        What `fit` returned, for all other summaries and plots.

    Examples
    --------
    >>> model = ggm.GraphicalCovariance(random_state=1).fit(ggm.datasets.marks())
    >>> model.edge_probabilities_.shape
    (5, 5)
    """

    store_precision = True

    def __init__(
        self,
        *,
        graphs: str = "all",
        tau: float | None = None,
        r: Any = None,
        assume_centered: bool = False,
        draws: int = 1000,
        chains: int = 4,
        max_effort: float | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.graphs, self.tau, self.r, self.assume_centered = graphs, tau, r, assume_centered
        self.draws, self.chains, self.max_effort = draws, chains, max_effort
        self.n_jobs, self.random_state = n_jobs, random_state

    def fit(self, X: Any, y: None = None) -> Self:
        """Sample the posterior given the rows of ``X``. ``y`` is ignored."""
        rows = validate_data(
            self, X, dtype=np.float64, ensure_min_samples=MIN_ROWS, ensure_min_features=2
        )
        data: Any = pd.DataFrame(rows, columns=getattr(self, "feature_names_in_", None))
        if self.assume_centered:
            data = Covariance(data.T @ data / (len(rows) - 1), len(rows))
        seed = self.random_state
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(2**31 - 1)
        given = meant_for(ggm.fit, self.get_params()) | {"cores": effective_n_jobs(self.n_jobs)}
        given |= {"family": "gaussian", "relative": False, "progressbar": False}
        result = ggm.fit(data, random_seed=seed, **given)
        if read_settings(result)["interrupted"]:
            raise KeyboardInterrupt
        self.result_ = result
        self.location_ = np.zeros(rows.shape[1]) if self.assume_centered else rows.mean(axis=0)
        gaussians = read_posterior(result).gaussians()
        chosen, units = gaussians.select(None, 1000), np.outer(*[gaussians.rows.scale] * 2)
        total = sum(each.covariance() for each in gaussians.draw(chosen, np.random.default_rng(0)))
        # In the modelled units, since columns in very different ones would look singular.
        mean = total / (self.chains * len(chosen))
        self.covariance_, self.precision_ = mean * units, pinvh(mean) / units
        self.edge_probabilities_ = ggm.edge_probabilities(self.result_).to_numpy(copy=True)
        return self
