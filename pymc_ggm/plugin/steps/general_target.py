"""The law of a block given the rest of its model, in the form that the general kernels take."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.data import arguments
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.plugin.steps.conditional import check_evidence, check_r, check_scatter
from pymc_ggm.plugin.steps.explicit import scatter_of, table_outputs
from pymc_ggm.plugin.steps.further_terms import FurtherTerms
from pymc_ggm.plugin.steps.interweaving import Latent, is_unmoved
from pymc_ggm.plugin.steps.terms import Point, PointFunction, evidence_at, summands
from pymc_ggm.plugin.steps.uses import Block, graph_under, hyperparameters_of, moves_with, uses_of
from pymc_ggm.plugin.tensors.covariance_density import CovarianceDensity
from pymc_ggm.plugin.tensors.expressions import is_a, lowered, parents, plain, reads
from pymc_ggm.plugin.tensors.forms import form_of, one_matrix, transposed
from pymc_ggm.plugin.tensors.graph_variable import DecomposableGraphRV, constraints_of, prior_at
from pymc_ggm.plugin.tensors.matrix_variables import SparsePrecisionRV
from pymc_ggm.plugin.tensors.ops import density_on_graph
from pymc_ggm.plugin.tensors.scatter_density import ScatterDensity
from pymc_ggm.plugin.tensors.tables import MatrixTable, TableVariables, gaussian_parameters
from pymc_ggm.samplers.general.sampler import Matrices, state_at
from pymc_ggm.samplers.general.target import State, Target
from pymc_ggm.samplers.spike_slab.target import SHAPE

# In nominal seconds: the kernels' own part of a call, and that for each entry of a matrix.
_CALL_EFFORT, _ENTRY_EFFORT = 1e-6, 2e-9


def constraints_on(block: Block) -> Constraints | None:
    """Give what limits a block's graph, or None if the graph is given."""
    leader = block.variables[0]
    if is_a(leader, SparsePrecisionRV):
        return constraints_of(leader.owner.inputs[-3])
    return constraints_of(*leader.owner.inputs[-2:]) if is_a(leader, DecomposableGraphRV) else None


def prior_parameters(model: pm.Model, block: Block) -> list[TensorVariable]:
    """Give r or the given graph, and then each matrix's two other hyperparameters.

    A covariance whose own ones move with the block has 1 for both, and a further term for the rest.
    """
    leader = block.variables[0]
    if is_a(leader, SparsePrecisionRV):
        return hyperparameters_of(leader)
    found = [leader.owner.inputs[-3] if is_a(leader, DecomposableGraphRV) else graph_under(leader)]
    for matrix in block.matrices:
        own = hyperparameters_of(matrix)
        found += (
            [pt.constant(1.0), pt.constant(1.0)] if moves_with(model, own, block.variables) else own
        )
    return found


class GeneralTarget:
    """Reads the kernels' state and target off a point.

    The point's values of the ``latents`` stand for their other sides, which then hold still.
    """

    def __init__(
        self,
        model: pm.Model,
        block: Block,
        latents: list[Latent],
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self.latents, self._constraints = latents, constraints_on(block)
        self._name = block.variables[0].name
        self._has_slab = is_a(block.variables[0], SparsePrecisionRV)
        tables, others, moving = uses_of(model, block, [latent.variable for latent in latents])
        others = [user for user in others if not is_unmoved(model, user, moving, latents)]
        terms = [_term_of(model, user, moving) for user in others]
        terms += _own_terms(model, block)
        for latent in latents:
            terms += _latent_terms(model, block, moving, latent, tables)
        terms = [plain(part) for term in terms for part in summands(term)]
        for latent in latents:
            terms = [latent.rewritten(model, term) for term in terms]
        values = [model.rvs_to_values[each] for each in block.variables]
        changing = [lowered(model, term).sum() for term in terms if reads(model, [term], values)]
        self.further = None
        if changing:
            self.further = FurtherTerms(
                model, sum(changing[1:], changing[0]), block, compile_kwargs
            )

        parts = [prior_parameters(model, block)]
        for own in tables:
            parts += [
                table_outputs([table for table in own if table.form.is_correlation == kind])
                for kind in (False, True)
            ]
        outputs = model.replace_rvs_by_values([each for part in parts for each in part])
        given = self.further.given if self.further else []
        self._read = PointFunction(model, [*outputs, *given], compile_kwargs)
        self._sizes = [*map(len, parts), len(given)]
        self.is_constant = set(self._read.inputs) <= {value.name for value in values}
        self._n_entries = len(block.matrices) * block.matrices[0].type.shape[-1] ** 2

    @property
    def call_effort(self) -> float:
        """The nominal seconds that it takes to work out the log density once."""
        further = self.further.effort if self.further else 0.0
        return _CALL_EFFORT + _ENTRY_EFFORT * self._n_entries + further

    def given_graph(self, point: Point) -> np.ndarray:
        return self._read(point)[0]

    def graph_prior(self, point: Point) -> GraphPrior:
        assert self._constraints is not None
        return prior_at(self._constraints, self._read(point)[0])

    def at(
        self, point: Point, matrices: Matrices, rng: np.random.Generator, check: bool
    ) -> tuple[State, Target]:
        """With ``check``, refuse values, such as those of `pm.set_data`, that cannot be sampled."""
        values = iter(self._read(point))
        [first, *priors], *tables, given = (list(islice(values, size)) for size in self._sizes)
        state = state_at(matrices, given)
        n_nodes = len(state.graph)
        scatters = list(_scatters(state, tables, rng))
        if check:
            for scatter in scatters:
                check_scatter(scatter.matrix, self._name, n_nodes)
            self._check_prior(first, priors, scatters[0])

        if self._has_slab:
            slab, scale_rates = SHAPE * float(priors[0]), np.full(n_nodes, priors[1], float)
            locations, deltas = np.zeros_like(state.precisions), np.full(1, SHAPE)
        else:
            slab, scale_rates = 0.0, np.zeros(n_nodes)
            pairs = zip(priors[::2], priors[1::2], strict=True)
            laws = [evidence_at(*scatters[0], delta, phi) for delta, phi in pairs]
            locations = np.array([law.location for law in laws])
            deltas = np.array([law.delta for law in laws])
        sums, counts = (np.array(each) for each in zip(*scatters, strict=True))
        return state, Target(
            rates=locations + sums[::2],
            degrees=deltas + counts[::2],
            unit_scatters=sums[1::2].copy(),
            unit_rows=counts[1::2].copy(),
            log_odds=self._log_odds(first),
            slab=slab,
            scale_rates=scale_rates,
            locations=locations,
            deltas=deltas,
            max_clique=self._constraints.max_clique if self._constraints else n_nodes,
            further_terms=self.further.address(given) if self.further else 0,
        )

    def _log_odds(self, first: np.ndarray) -> np.ndarray:
        if (constraints := self._constraints) is None:
            return np.where(first, np.inf, -np.inf)
        r = np.asarray(prior_at(constraints, first).r, float)
        free = np.where(constraints.forbidden, -np.inf, np.log(r) - np.log1p(-r))
        return np.where(constraints.required, np.inf, free)

    def _check_prior(self, first: np.ndarray, priors: list[np.ndarray], scatter: Scatter) -> None:
        n_nodes = len(scatter.matrix)
        if self._constraints is not None:
            check_r(first, n_nodes)
        if self._has_slab:
            arguments.positive("tau", float(priors[0]))
            arguments.positive("scale", float(np.min(priors[1])))
        else:
            for delta, phi in zip(priors[::2], priors[1::2], strict=True):
                check_evidence(evidence_at(*scatter, delta, phi), self._name, n_nodes)


def _scatters(
    state: State, tables: list[list[np.ndarray]], rng: np.random.Generator
) -> Iterator[Scatter]:
    """Give each matrix's scatter, and then that of the rows on its correlations."""
    for m, precision in enumerate(state.precisions):
        spread = np.sqrt(state.covariances[m].diagonal())
        for values, own in zip(
            tables[2 * m : 2 * m + 2],
            (precision, precision * np.outer(spread, spread)),
            strict=True,
        ):
            yield scatter_of(values, len(precision), own.copy, rng)


def _term_of(model: pm.Model, user: TensorVariable, moving: list[TensorVariable]) -> TensorVariable:
    """Give a log density. That of normal rows with one covariance is written with their scatter."""
    nu, mean, covariance = gaussian_parameters(model, user) or [None] * 3
    covariance = None if covariance is None or nu is not None else one_matrix(covariance)
    if covariance is None or reads(model, [user, mean], moving):
        return model.logp([user], sum=False)[0]
    cells = TableVariables.of(user)
    if user is not cells.variables[0]:
        return pt.zeros(())  # The term of the observed cells holds the missing ones too.
    rows = (cells.joined() - mean).astype("float64")
    rows = rows.reshape((-1, rows.shape[-1]))
    term = ScatterDensity()(covariance, rows.T @ rows, rows.shape[0])
    return model.replace_rvs_by_values([term])[0]


def _own_terms(model: pm.Model, block: Block) -> Iterator[TensorVariable]:
    """Give what the covariances' priors hold beyond those that `prior_parameters` states."""
    for matrix in block.matrices:
        if moves_with(model, hyperparameters_of(matrix), block.variables):
            graph, value = model.replace_rvs_by_values([matrix.owner.inputs[-3], matrix])
            stated = density_on_graph(CovarianceDensity(), (2, 0, 0), graph, value, *pt.ones(2))
            yield model.logp([matrix], sum=False)[0] - stated


def _latent_terms(
    model: pm.Model,
    block: Block,
    moving: list[TensorVariable],
    latent: Latent,
    tables: list[list[MatrixTable]],
) -> list[TensorVariable]:
    """Give a variable's density and the Jacobian of its other side, unless they are not needed.

    The noise of a centred one has a density that never changes. The other side of standard normal
    noise is a normal table, which joins the ``tables`` if its covariance has a known form.
    """
    if latent.is_centred:
        return []
    rows = pt.moveaxis(plain(latent.variable), latent.axis, -1)
    lower, read = transposed(latent.root), parents(model, [latent.root]) & set(moving)
    for matrix, own in zip(block.matrices, tables, strict=True):
        form = form_of(model, lower @ lower.T, matrix, is_a(matrix, SparsePrecisionRV))
        if form and latent.is_standard_normal(model) and read == {matrix}:
            cells = TableVariables(latent.variable.name, latent.variable, [rows], None)
            own.append(MatrixTable(cells, latent.mean, None, form))
            return []
    jacobian = -(rows.size // rows.shape[-1]) * pt.log(abs(pt.linalg.det(latent.root)))
    return [*model.logp([latent.variable], sum=False), *model.replace_rvs_by_values([jacobian])]
