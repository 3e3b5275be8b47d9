"""Hidden common causes, as a layer whose unknowns are sums of products of the factors' scores.

The scores are covariates that no one has seen. The graph gets the scatter that they leave, with the
loadings integrated out. Rows have the covariance inv(K) + L'L, and `ScalePrior` is on each factor.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dtrtri

from pymc_ggm.data.checks.finding import NOT_ASSUMED, Finding
from pymc_ggm.data.messages import Cure, argument, counted
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.normal import Gaussian
from pymc_ggm.gaussian.scatter import (
    Factored,
    MovesWithFactors,
    ScalePrior,
    Scatter,
    live_strength,
    marginal_precision,
)
from pymc_ggm.rows.distribution import Draw, FittedRows
from pymc_ggm.rows.layer import ScatterLayer, Variable
from pymc_ggm.rows.protocol import Arrays

_N_CANDIDATES = 24
# How far each normal proposal's precision stays above 0 in the best direction, in sqrt(n p).
_MARGINS = np.geomspace(0.01, 300, 24)
LOADINGS, N_FACTORS, SHARE = "loadings", "n_factors", "factor_share"
# An eigenvalue below this share of the largest is a rounding error.
_ROUNDING = 1e-8
# The moves that integrate the scores out grow expensive with the nodes. Up to these numbers of
# nodes every step has a birth, and a trade with the edges; past them only some steps do.
_BIRTHS_UP_TO, _TRADES_UP_TO = 35, 100
# Factors are born and die up to this multiple of the least live strength.
_WEAK = 2.0
# A principal component that is broad and strong is surely a factor, and no cluster of edges. Broad
# means that it moves over sqrt(_BROAD * p) nodes, and strong that it has _STRONG times the noise.
_BROAD, _STRONG, _LEAST_NOISE = 10.0, 10.0, 0.05
# But a node that shares this much of its variance with the component may be a hub.
_HUB = 0.8


def most_factors(table: Table) -> int:
    """Give the number of factors that a table's rows have room for."""
    return 0 if table.design is None else table.design.factors


class FactorRows(FittedRows):
    """The graph's Gaussian is that of the residuals, to which the factors add their covariance."""

    def innovation(self, gaussian: Gaussian, draw: Draw) -> Gaussian:
        residual, loadings = super().innovation(gaussian, draw), self.draws.at(LOADINGS, draw)
        return Gaussian.of(marginal_precision(residual.precision(), loadings / self.scale))

    def hidden_factors(self) -> Finding:
        """Say whether all the factors that the fit was allowed are probably in use."""
        most = most_factors(self.table)
        if np.mean(self.draws[N_FACTORS] == most) < 0.5:
            return Finding(NOT_ASSUMED)
        used = f"All {most} factors are" if most > 1 else "The one factor is"
        text = f"{used} in use, so edges may stand in for further ones"
        more = min(most + max(3, most // 2), len(self.names) - 1)
        return Finding("note", text=text, arguments=Cure(factors=more) if more > most else Cure())

    def describe(self) -> list[str]:
        most = counted(most_factors(self.table), "hidden factor")
        own = f"The model allowed up to {most}, so the graph is that of the residuals."
        return [own, *super().describe()]


class Factors(ScatterLayer):
    """Rows are ``scores @ loadings`` plus a residual, with standard normal scores.

    Attributes
    ----------
    squares, products : ndarray
        The scores' sums of products with themselves, and with the rows.
    scales : ndarray
        Each factor's scale.
    loadings : ndarray
        By factor and node. They are drawn anew for each precision.
    """

    distribution = FactorRows

    @staticmethod
    def applies(table: Table) -> bool:
        return most_factors(table) > 0

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        return {
            N_FACTORS: Variable((), is_needed=False),
            SHARE: Variable(("node",), is_needed=False),
            LOADINGS: Variable(("factor", "node"), "factors"),
        }

    @staticmethod
    def labels(table: Table) -> Arrays:
        return {"factor": np.arange(1, most_factors(table) + 1)}

    def __init__(self, table: Table, scatter: Scatter) -> None:
        n_factors, n_nodes = most_factors(table), table.n_nodes
        if n_factors >= n_nodes:
            raise ValueError(
                f"{Cure(factors=n_factors)} is too many: {n_nodes} variables leave room for "
                f"{Cure(factors=n_nodes - 1)} at most."
            )
        self.prior = ScalePrior.of(n_nodes, scatter.n)
        self._units, self._live = table.scale, live_strength(n_nodes, scatter.n)
        self._rooted = scatter, _root(scatter)
        self._precision = self._residual_root = np.eye(n_nodes)
        self.loadings = self._kept = np.zeros((n_factors, n_nodes))
        self._share_of_births = min(_BIRTHS_UP_TO / n_nodes, 1.0)
        self.effort = (
            5e-4
            + 1e-7 * n_nodes * min(n_nodes, _BIRTHS_UP_TO)
            + 3e-11 * n_nodes**2 * (n_nodes + 400)
        )
        self.start(scatter, 0)

    def start(self, scatter: Scatter, chain: int) -> None:
        """Start half of the chains from principal components, and half with edges in their place.

        Those have factors that are about to show, and that grow only where edges fit badly.
        """
        n_factors, n_nodes = self.loadings.shape
        spread = np.sqrt(scatter.matrix.diagonal())
        values, vectors = np.linalg.eigh(scatter.matrix / np.outer(spread, spread))
        noise, vectors = max(values[:-n_factors].mean(), _LEAST_NOISE), vectors[:, -n_factors:]
        signals = np.maximum(values[-n_factors:] - noise, 0.0)
        if chain % 4 in (1, 2):
            # Edges would take hold of a sure factor, and a chain would hardly ever give it back.
            is_broad = (vectors**4).sum(axis=0) ** -2 > _BROAD * n_nodes
            has_hub = (vectors**2 * values[-n_factors:]).max(axis=0) > _HUB
            signals *= is_broad & (signals > _STRONG * noise) & ~has_hub
        self.squares = scatter.n * np.eye(n_factors)
        self.products = (vectors * np.sqrt(scatter.n * signals)).T * spread
        self.scales = np.maximum(signals / noise, self._live) / n_nodes

    def _regression(self) -> tuple[np.ndarray, np.ndarray]:
        """Regress the rows on the scores. Give a root of the slopes' spread, and what they fit."""
        root = _inverse_root(self.squares + np.diag(1 / self.scales))
        return root, root @ self.products

    def inner_scatter(self, scatter: Scatter) -> Scatter:
        fitted = self._regression()[1]
        return Scatter(scatter.matrix - fitted.T @ fitted, scatter.n)

    def prepare(self, precision: np.ndarray, rng: np.random.Generator) -> None:
        root, fitted = self._regression()
        self._precision, self._residual_root = precision, _inverse_root(precision)
        self.loadings = root.T @ (fitted + rng.standard_normal(fitted.shape) @ self._residual_root)

    def outer_precision(self, precision: np.ndarray) -> np.ndarray:
        return marginal_precision(precision, self.loadings)

    def move_with(
        self, sampler: object, scatter: Scatter, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Trade edges for loadings, which the scores would otherwise hold in place."""
        share = (_TRADES_UP_TO / len(scatter.matrix)) ** 1.5
        if not isinstance(sampler, MovesWithFactors) or rng.random() > share:
            return None
        factored = Factored(self._precision, self.loadings, self.prior, scatter)
        precision, self.loadings = sampler.move_with_factors(factored, rng)
        return precision

    def update(self, precision: np.ndarray, scatter: Scatter, rng: np.random.Generator) -> None:
        if rng.random() < self._share_of_births:
            factored = Factored(precision, self.loadings, self.prior, scatter)
            self.loadings = redraw_weak_factor(factored, _WEAK * self._live, rng)
        weighted = self.loadings @ precision
        strengths = weighted @ self.loadings.T
        self.scales = self._draw_scales(strengths.diagonal(), len(precision), rng)
        self._draw_scores(weighted, strengths, scatter, rng)
        self._shear(strengths, rng)
        self._stretch(scatter.n, rng)

    def _draw_scales(self, sums: np.ndarray, count: float, rng: np.random.Generator) -> np.ndarray:
        shape, rate = self.prior
        return (rate + sums / 2) / rng.standard_gamma(shape + count / 2, len(sums))

    def _draw_scores(
        self,
        weighted: np.ndarray,
        strengths: np.ndarray,
        scatter: Scatter,
        rng: np.random.Generator,
    ) -> None:
        """Any rows with this scatter serve: those of its root, and zeros for the rest."""
        if scatter.matrix is not self._rooted[0].matrix:
            self._rooted = scatter, _root(scatter)
        rows, n_factors = self._rooted[1], len(weighted)
        root = _inverse_root(np.eye(n_factors) + strengths)
        scores = root.T @ (root @ weighted @ rows.T + rng.standard_normal((n_factors, len(rows))))
        of_zeros = root.T @ _wishart_root(scatter.n - len(rows), n_factors, rng)
        self.squares, self.products = scores @ scores.T + of_zeros @ of_zeros.T, scores @ rows

    # Strong factors' scores and loadings pin each other. The next two moves change both, and keep
    # their product.

    def _shear(self, strengths: np.ndarray, rng: np.random.Generator) -> None:
        """Add multiples of the others' scores to one factor's."""
        if len(strengths) == 1:
            return
        own = rng.integers(len(strengths))
        others = np.delete(np.arange(len(strengths)), own)
        firmness = np.diag(strengths[own, own] / self.scales[others])
        root = _inverse_root(self.squares[others][:, others] + firmness)
        slope = (strengths[own] / self.scales - self.squares[own])[others]
        shear = np.eye(len(strengths))
        shear[own, others] = root.T @ (root @ slope + rng.standard_normal(len(others)))
        self.squares, self.products = shear @ self.squares @ shear.T, shear @ self.products

    def _stretch(self, n_rows: float, rng: np.random.Generator) -> None:
        """Draw each scale anew, with its root times the scores held."""
        scales = self._draw_scales(self.squares.diagonal() * self.scales, n_rows, rng)
        ratios = np.sqrt(self.scales / scales)[:, None]
        self.squares, self.products = ratios * self.squares * ratios.T, ratios * self.products
        self.scales = scales

    def parameters(self) -> Arrays:
        # A result's loadings are turned, so that its factors are in order of strength.
        strengths, axes = np.linalg.eigh(self.loadings @ self._precision @ self.loadings.T)
        self._kept = axes.T[::-1] @ self.loadings
        is_live, squares = strengths[::-1] > self._live, self._kept**2
        variances = (self._residual_root**2).sum(axis=0) + squares.sum(axis=0)
        share = squares[is_live].sum(axis=0) / variances
        return {N_FACTORS: np.array(is_live.sum()), SHARE: share}

    def latent(self) -> Arrays:
        """Give the loadings that go with the last `parameters`."""
        return {LOADINGS: self._kept * self._units}

    def state(self) -> Arrays:
        return {
            "factor_squares": self.squares,
            "factor_products": self.products,
            "factor_scales": self.scales,
        }

    def restore(self, state: Arrays) -> None:
        self.squares, self.products, self.scales = (np.array(state[name]) for name in self.state())


def redraw_weak_factor(factored: Factored, limit: float, rng: np.random.Generator) -> np.ndarray:
    """Give loadings in which one factor with a strength below the limit is drawn anew below it.

    The present row and some candidates are resampled by their importance weights. The scores and
    the scales are integrated out: by small steps, an idle factor would take hundreds of updates to
    find a pattern that the others leave.
    """
    precision, loadings, prior, (scatter, n_rows) = factored
    weak = np.flatnonzero(((loadings @ precision) * loadings).sum(axis=1) < limit)
    if not len(weak):
        return loadings
    own, n_nodes = rng.choice(weak), len(precision)

    def log_posterior(strength: np.ndarray, seen: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """``seen`` is the strength beside the other factors, and ``excess`` what they leave."""
        log_prior = -(prior.shape + n_nodes / 2) * np.log(2 * prior.rate + strength)
        log_likelihood = ((excess + n_rows * seen) / (1 + seen) - n_rows * np.log1p(seen)) / 2
        return np.where(strength < limit, log_prior + log_likelihood, -np.inf)

    # On these axes the prior is spherical, and the likelihood of small loadings is diagonal.
    lower = np.linalg.cholesky(precision)
    whitened = loadings @ lower
    rest = marginal_precision(np.eye(n_nodes), np.delete(whitened, own, axis=0))
    weighted = lower @ rest
    excesses, axes = np.linalg.eigh(weighted.T @ scatter @ weighted - n_rows * rest)

    # Normal distributions from idle to strong, weighed by the posterior at a typical draw of each.
    variances = 1 / (excesses[-1] + np.sqrt(n_rows * n_nodes) * _MARGINS[:, None] - excesses)
    variances /= np.maximum(1 - variances.sum(axis=1, keepdims=True), 1 / (1 + limit))
    typical, log_volumes = variances.sum(axis=1), np.log(variances).sum(axis=1) / 2
    log_shares = log_posterior(np.minimum(typical, 0.99 * limit), typical, variances @ excesses)
    # Some share for all keeps the weights bounded where that guess is poor.
    shares = 0.7 * _normalized(log_shares + log_volumes) + 0.3 / len(_MARGINS)
    chosen = variances[rng.choice(len(shares), _N_CANDIDATES, p=shares)]
    rows = np.vstack([whitened[own], np.sqrt(chosen) * rng.standard_normal(chosen.shape) @ axes.T])

    squares = (rows @ axes) ** 2
    by_proposal = np.log(shares) - log_volumes - squares @ (1 / variances).T / 2
    seen = ((rows @ rest) * rows).sum(axis=1)
    log_weights = log_posterior(squares.sum(axis=1), seen, squares @ excesses)
    log_weights -= np.logaddexp.reduce(by_proposal, axis=1)
    row = rows[np.argmax(log_weights + rng.gumbel(size=len(rows)))]
    redrawn = loadings.copy()
    redrawn[own] = solve_triangular(lower.T, row, check_finite=False)
    return redrawn


def _normalized(logs: np.ndarray) -> np.ndarray:
    values = np.exp(logs - logs.max())
    return values / values.sum()


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Give R with ``R.T @ R`` the matrix's inverse. NumPy's wrappers would cost more than this."""
    lower, failed = dpotrf(matrix, lower=True)
    if failed:
        raise ValueError(
            "The factors explain some columns to the accuracy of a float. Drop those that are "
            f"linear functions of others, or leave out {argument('factors')}."
        )
    return dtrtri(lower, lower=True)[0]


def _root(scatter: Scatter) -> np.ndarray:
    """Give rows with this scatter, at most as many as its n."""
    matrix, n_rows = scatter
    upper, failed = dpotrf(matrix)
    if not failed and len(matrix) <= n_rows:
        return upper
    spread = np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix / np.outer(spread, spread))
    n_spare = max(len(matrix) - int(n_rows), 0)
    if n_spare and values[n_spare - 1] > _ROUNDING * values[-1]:
        raise ValueError(
            f"{argument('factors')} needs a covariance that {int(n_rows)} rows could have, but "
            "this one's rank is higher. Give the rows, or their covariance without shrinkage or "
            "rounding."
        )
    return (vectors * np.sqrt(values.clip(0))).T[n_spare:] * spread


def _wishart_root(df: float, size: int, rng: np.random.Generator) -> np.ndarray:
    """Give a root of the sums of products of ``df`` standard normal rows, after Bartlett."""
    if df < size:
        return rng.standard_normal((size, round(df)))
    root = np.tril(rng.standard_normal((size, size)))
    np.fill_diagonal(root, np.sqrt(rng.chisquare(df - np.arange(size))))
    return root
