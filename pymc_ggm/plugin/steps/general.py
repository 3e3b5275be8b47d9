"""The step for a sparse matrix that the model uses in any way at all."""

import logging
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import log
from pytensor.tensor import TensorVariable
from scipy.special import logit

from pymc_ggm.data.messages import listed
from pymc_ggm.plugin.expressions import (
    Point,
    PointFunction,
    lowered,
    parents,
    plain,
    reads,
    substituted,
    users,
)
from pymc_ggm.plugin.forms import form_of, transposed
from pymc_ggm.plugin.model_reader import Block, MatrixTable, TableVariables, cholesky_of, scatter_of
from pymc_ggm.plugin.ops import ScatterDensity, log_h
from pymc_ggm.plugin.record_format import prior_at
from pymc_ggm.plugin.steps.base import WAITING_DRAWS, Drawn, Step, check_values, evidence_at
from pymc_ggm.plugin.steps.latents import Latent, is_unmoved, latents_of, normal_parameters
from pymc_ggm.plugin.steps.remaining import RemainingDensity
from pymc_ggm.plugin.variables import (
    NodeScalesRV,
    graph_under,
    hyperparameters_of,
    parameters_of,
)
from pymc_ggm.samplers.decomposable.sampler import warm_kernels
from pymc_ggm.samplers.general.guide import Guide
from pymc_ggm.samplers.general.moves import GeneralSampler, advance_in_real_units
from pymc_ggm.samplers.general.target import RemainingDensityError, State, Target, state_at
from pymc_ggm.samplers.spike_slab.target import scale_rates, scale_shape

# The nominal seconds for a draw, alone and beside other steps, which also limit the mixing.
_EFFORT_A_DRAW = {True: 5e-3, False: 1e-3}
# In nominal seconds: a call of the log density, and each number that it reads.
_CALL_EFFORT, _NUMBER_EFFORT = 1e-6, 1e-8
_MOST_SWEEPS = 8
# A target that cannot change is learnt in this many tuning draws, and then few of them move.
_LEARNING_DRAWS, _IDLE_STRIDE = 200, 16
# Of two ways to write the model, the one that holds the matrix tighter is used at least this often.
_LEAST_SHARE = 0.05
# A tight prior on the sds refuses whole columns, and below this rate single moves must help.
_LEAST_ACCEPTANCE = 0.5
# A draw of whole columns is nearly independent after this many sweeps. A few variables may be so
# strongly correlated as to need more, but their columns cost little beside NUTS.
_WHOLE_SWEEPS, _FEWEST_COLUMNS = 10, 400


class ColumnStep(Step):
    """Moves a graph and its matrices a column at a time, under any remaining log density.

    Its target is ``p(G, K) * exp(remaining log density)``, on which `samplers.general` makes
    reversible jumps (Green 1995) and slice steps (Neal 2003): the general step. A plain table on a
    `SparseCholeskyCov` needs neither, and gets Gibbs steps on whole columns. ``moves`` counts
    columns for a `SparsePrecision`, and else pairs.
    """

    name = "general"

    def __init__(self, vars: Any, option: str, moves: int | None, **given: Any) -> None:
        """``given`` holds the model, initial_point, compile_kwargs and rng, as for any step."""
        block, options = Block(given["model"], *vars), given["compile_kwargs"]
        if block.has_graph and block.constraints.needs_bridge:
            raise ValueError(
                f"The required edges of {block.name!r} form a cycle that needs a chord, and "
                "forbidden edges or max_clique may cut the ways between its chords. The general "
                "step cannot cross them: require a chord too."
            )
        self._sides = sides = [Side(block, [], options)]
        if latents := latents_of(block, sides[0].prior_parameters):
            sides.append(Side(block, latents, options))
        own = {value.name for value in block.values}
        self._is_constant = not latents and own.issuperset(sides[0].read.inputs)
        self._is_general = bool(latents) or sides[0].sds is None
        super().__init__(block, option, moves, given["rng"])
        self._rehearse(given["initial_point"])
        if self._is_general:
            logging.getLogger("pymc").info(
                f"{block.name!r} takes the general step, for its use in "
                f"{listed(block.obstacles())}."
                + "".join(f" It interweaves {latent.variable.name!r}." for latent in latents)
            )

    def _try(self, point: Point) -> None:
        """Load the kernels, but make no draw: a matrix collapses on latent rows that are all 0."""
        for side in self._sides:
            state, target, _ = side.at(point, self.rng, check=True)
            side.sampler.advance(state, target._replace(remaining=0), 0, False, self.rng)
            if side.sds is not None:
                side.whole_columns(point, state, target, 1, self.rng)
        if self._block.has_graph:
            warm_kernels(self._block.n_nodes)

    def setup_chain(self, rng: Any, tune: int | None, draws: int | None) -> None:
        super().setup_chain(rng, tune, draws)
        self._stats["general_step"], self._acceptance = self._is_general, 1.0
        has_cheap_side, block = not all(side.has_terms for side in self._sides), self._block
        for side in self._sides:
            spares_diagonal = has_cheap_side and side.has_terms
            side.sampler = GeneralSampler(len(block.matrices), block.n_nodes, spares_diagonal)
            side.guide = Guide()

    def step(self, point: Point) -> Drawn:
        self._n_tuned += self.tune
        is_idle = self._n_tuned > _LEARNING_DRAWS and self._n_tuned % _IDLE_STRIDE
        if self.tune and (is_idle if self._is_constant else self._n_tuned <= WAITING_DRAWS):
            return self._report(point)
        widest = max(side.sampler.reach for side in self._sides)
        for side in self._sides:
            share = max((reach / widest) ** 2, _LEAST_SHARE) if (reach := side.sampler.reach) else 1
            if self._is_checked and side.has_terms and self.rng.random() > share:
                continue
            if (seen := side.converted(point, is_back=False)) is not None:
                point = side.converted(self._advance(side, seen), is_back=True)
        self._is_checked = True
        return self._report(point)

    def _advance(self, side: "Side", point: Point) -> Point:
        block, rules, rng, tune = self._block, self._block.constraints, self.rng, self.tune
        state, target, r = side.at(point, rng, check=not self._is_checked)
        moves_a_column = 1 if block.has_slab else block.n_nodes - 1
        n_columns = math.ceil(self.moves / moves_a_column) if self.moves else self._n_columns(side)
        try:
            if block.has_graph:
                n_sweeps = math.ceil(n_columns / block.n_nodes)
                heat = side.guide.advance(state, target, prior_at(rules, r), n_sweeps, tune, rng)
                self._stats["round_trips"], self._stats["temperatures"] = heat
            # While tuning, single moves also measure how tightly each side holds the matrix.
            is_hard = side.sds is None or self._acceptance <= _LEAST_ACCEPTANCE
            if is_hard or (tune and self._is_general):
                level, rate = side.sampler.advance(state, target, n_columns, tune, rng)
            if side.sds is not None:
                n_columns = self.moves or max(_WHOLE_SWEEPS * block.n_nodes, _FEWEST_COLUMNS)
                point, level, rate = side.whole_columns(point, state, target, n_columns, rng)
                self._acceptance += tune * 0.05 * (rate - self._acceptance)
        except RemainingDensityError:
            raise side.density.failure(state.numbers) from None
        self._stats |= {"log_posterior": level, "graph_acceptance_rate": rate}
        self._stats |= {"moves": n_columns * moves_a_column, "n_edges": int(state.graph.sum()) // 2}
        if block.has_slab:
            new = [state.precisions[0], state.log_scales]
        else:
            covariances = np.linalg.inv(state.precisions)
            new = [state.graph, *(covariances + covariances.mT) / 2][-len(self.vars) :]
        return point | {x.name: y.astype(x.dtype) for x, y in zip(self.vars, new, strict=True)}

    def _n_columns(self, side: "Side") -> int:
        n_nodes, n_read = self._block.n_nodes, side.density.n_read if side.has_terms else 0
        call = _CALL_EFFORT + _NUMBER_EFFORT * (len(self._block.matrices) * n_nodes**2 + n_read)
        sweep = side.sampler.calls_a_column * n_nodes * call
        # One sweep is enough beside a guide, and to tune on a target that cannot change.
        most = 1 if side.guide.is_useful or (self.tune and self._is_constant) else _MOST_SWEEPS
        return int(np.clip(_EFFORT_A_DRAW[self._is_constant] / sweep, 1, most)) * n_nodes


class Side:
    """A block's full conditional, in the form that the kernels take, and the samplers tuned to it.

    The point's values of the ``latents`` stand for their other sides, which then hold still. The
    ``density`` is that of the terms that no scatter sums up, if it ``has_terms``. Or else it is the
    prior of a `SparseCholeskyCov`'s ``sds``, if those can move along.
    """

    sampler: GeneralSampler
    guide: Guide

    def __init__(self, block: Block, latents: list[Latent], options: Any) -> None:
        self.latents, self._block, model = latents, block, block.model
        tables, others, moving = block.uses([latent.variable for latent in latents])
        others = [user for user in others if not is_unmoved(model, user, moving, latents)]
        terms = [_term_of(model, user, moving) for user in others]
        priors = [hyperparameters_of(matrix) for matrix in block.matrices]
        for prior, matrix in zip(priors, block.matrices, strict=True):
            if block.has_moving_prior(matrix):
                # The kernels take 1 for delta and tau, and a term makes up for that.
                terms += model.replace_rvs_by_values([_beyond_ones(matrix, **prior)])
                prior |= dict.fromkeys(prior, pt.constant(1.0))
        for latent in latents:
            terms += _latent_terms(model, latent, moving, tables)
        for latent in latents:
            value = model.rvs_to_values[latent.variable]
            root, mean = model.replace_rvs_by_values([latent.root, latent.mean])
            back = {value: latent.converted(plain(value), root, mean, is_back=True)}
            terms = [substituted(plain(term), back) for term in terms]
        terms = [lowered(model, plain(x)).sum() for x in terms if reads(model, [x], block.values)]
        self.has_terms = bool(terms)
        self.sds: Any = None if terms else _free_sds(block, tables.get(block.leader, []), latents)
        if self.sds is not None:
            log_sds = pt.log(pt.diag(pt.linalg.inv(block.values[0]))) / 2
            terms = [substituted(model.logp([model.values_to_rvs[self.sds]]), {self.sds: log_sds})]
        self.density: Any = RemainingDensity(block, sum(terms), options) if terms else None

        # Each matrix has rows on itself, and rows on its correlations.
        scatters = [
            [
                scatter_of([x for x in own if x.form.is_correlation == kind], matrix, block.n_nodes)
                for kind in (False, True)
            ]
            for matrix, own in tables.items()
        ]
        # Where the graph is given, it takes the place of r.
        r = parameters_of(block.leader).r if block.constraints else graph_under(block.leader)
        self.prior_parameters = [r, *(value for prior in priors for value in prior.values())]
        given = self.density.given if self.density else []
        self.read = PointFunction(model, [r, priors, scatters, given], options)
        if latents:
            self._roots = PointFunction(model, [(x.root, x.mean) for x in latents], options)

    def converted(self, point: Point, is_back: bool) -> Any:
        """Swap the latent variables for their other sides; None if that would be degenerate."""
        roots, point = self._roots(point) if self.latents else [], dict(point)
        for latent, (root, mean) in zip(self.latents, roots, strict=True):
            old, is_square = np.asarray(point[latent.variable.name]), len(root) == len(root.T)
            is_regular = is_square and np.isfinite(root).all() and np.linalg.slogdet(root)[0]
            if not (is_back or (is_regular and old.any())):
                return None
            new = latent.converted(old, root, mean, is_back, np)
            point[latent.variable.name] = new.astype(old.dtype, "C")
        return point

    def at(self, point: Point, rng: Any, check: bool) -> tuple[State, Target, np.ndarray]:
        """Give the kernels' state and target, and r. With ``check``, refuse what has none."""
        block, rules, eye = self._block, self._block.constraints, np.eye(self._block.n_nodes)
        r, priors, scatters, self._given = self.read(point, rng)
        if check:
            block.check_start(point)
            check_values(block, **{"r" if rules else "graph": r})
            for prior, (scatter, unit) in zip(priors, scatters, strict=True):
                check_values(block, scatter=scatter.matrix + unit.matrix, **prior)
        graph = ((point[block.name] if rules else r) != 0) * (1 - eye)
        matrices = np.array([point[matrix.name] for matrix in block.matrices], float)
        if block.has_slab:
            (_, tau, eta, sds, reach), log_scales = priors[0].values(), point[block.values[1].name]
            variances = NodeScalesRV.variances_given(np.exp(log_scales), rng, sds, reach, eta)
            own: Any = float(2 * eta * tau), scale_shape(eta) + eta, scale_rates(variances, eta)
            locations, deltas = 0 * matrices, np.full(1, 2 * eta)
        else:
            inverses, log_scales, own = np.linalg.inv(matrices) * (graph + eye), 0 * eye[0], []
            evidence = [evidence_at(eye, 0, **prior) for prior in priors]
            locations = np.array([x.location for x in evidence])
            deltas, matrices = np.array([x.delta for x in evidence]), (inverses + inverses.mT) / 2
        if rules is None:
            log_odds = np.where(graph, np.inf, -np.inf)
        else:
            free = logit(np.asarray(prior_at(rules, r).r, float))
            log_odds = np.where(rules.required, np.inf, np.where(rules.forbidden, -np.inf, free))
        target = Target(
            locations + [scatter.matrix for scatter, _ in scatters],
            deltas + [scatter.n for scatter, _ in scatters],
            np.array([unit.matrix for _, unit in scatters]),
            np.array([unit.n for _, unit in scatters], float),
            log_odds,
            locations,
            deltas,
            rules.max_clique if rules else block.n_nodes,
            self.density.address(self._given) if self.has_terms else 0,
            *own,
        )
        return state_at(matrices, graph, log_scales, self._given), target, r

    def whole_columns(
        self, point: Point, state: State, target: Target, n_columns: int, rng: Any
    ) -> tuple[Point, float, float]:
        """Move the state with the sds. Give the new point, the log density and the acceptance."""
        target = target._replace(remaining=self.density.address(self._given))
        sds = np.exp(point[self.sds.name], dtype=float)
        level, rate = advance_in_real_units(state, target, sds, n_columns, rng)
        return point | {self.sds.name: np.log(sds).astype(self.sds.dtype)}, level, rate


def _beyond_ones(covariance: Any, delta: Any, phi: Any) -> TensorVariable:
    """Give the log of a covariance's prior, over that with 1 for delta and for tau."""
    graph, precision = graph_under(covariance), pt.linalg.inv(covariance)
    eye, pivots = np.eye(covariance.type.shape[-1]), pt.diag(pt.linalg.cholesky(precision))
    location = (phi + phi.T) / 2 if phi.ndim else phi * eye
    total = (delta - 1) * pt.log(pivots).sum() - ((location - eye) * precision).sum() / 2
    return total + log_h(graph, delta, location) - log_h(graph, 1.0, eye)


def _term_of(model: pm.Model, user: TensorVariable, moving: list[TensorVariable]) -> TensorVariable:
    """Give a log density. That of normal rows with one covariance is written with their scatter."""
    mean, covariance = normal_parameters(model, user)
    if covariance is None or reads(model, [user, mean], moving):
        return model.logp([user], sum=False)[0]
    cells = TableVariables.of(user)
    if user is not cells.variables[0]:
        return pt.zeros(())  # The term of the observed cells holds the missing ones too.
    rows = cells.joined() - mean
    rows = rows.reshape((-1, rows.shape[-1]))
    inputs = (each.astype("float64") for each in (covariance, rows.T @ rows, rows.shape[0]))
    return model.replace_rvs_by_values([ScatterDensity()(*inputs)])[0]


def _latent_terms(model: pm.Model, latent: Latent, moving: list[Any], tables: Any) -> list[Any]:
    """Give a variable's density and the Jacobian of its other side, unless they are not needed.

    The noise of a centred one has a density that never changes. The other side of standard normal
    noise is a normal table, which joins the ``tables`` if its covariance has a known form.
    """
    if latent.is_centred:
        return []
    rows = pt.moveaxis(plain(latent.variable), latent.axis, -1)
    lower, read = transposed(latent.root), parents(model, [latent.root]) & set(moving)
    for matrix, own in tables.items():
        form = form_of(model, lower @ lower.T, matrix)
        if form and latent.is_standard_normal(model) and read == {matrix}:
            cells = TableVariables(latent.variable.name, latent.variable, [rows], None)
            own.append(MatrixTable(cells, latent.mean, None, form))
            return []
    jacobian = -(rows.size // rows.shape[-1]) * pt.log(abs(pt.linalg.det(latent.root)))
    return [*model.logp([latent.variable], sum=False), *model.replace_rvs_by_values([jacobian])]


def _free_sds(block: Block, tables: list[MatrixTable], latents: list[Latent]) -> Any:
    """Give the value of a `SparseCholeskyCov`'s sds, if they are only read with its covariance."""
    model = block.model
    sds = model.named_vars.get(f"{cholesky_of(model, block.leader)}_sd")
    if not block.has_slab or type(model.rvs_to_transforms.get(sds)) is not type(log):
        return None
    own = [variable for table in tables for variable in table.cells.variables]
    rest = [part for x in tables for part in (x.mean, x.nu, x.form.weight, x.form.chosen)]
    is_whole = (
        all(table.form.is_whole for table in tables)
        and not reads(model, rest, [sds])
        and all(x in own or is_unmoved(model, x, [sds], latents) for x in users(model, sds))
    )
    return model.rvs_to_values[sds] if is_whole else None
