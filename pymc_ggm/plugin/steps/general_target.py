"""A block's full conditional distribution, in the form that the general kernels take."""

import ctypes
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort, walk
from pytensor.tensor import TensorType, TensorVariable
from scipy.special import logit

from pymc_ggm.plugin import slab
from pymc_ggm.plugin.expressions import (
    is_inverse,
    lowered,
    operand,
    origin,
    parents,
    plain,
    reads,
    substituted,
    summands,
)
from pymc_ggm.plugin.forms import form_of, transposed
from pymc_ggm.plugin.model_reader import (
    Block,
    Latent,
    MatrixTable,
    TableVariables,
    free_sds,
    graph_under,
    has_moving_prior,
    hyperparameters_of,
    is_unmoved,
    normal_parameters,
    uses_of,
)
from pymc_ggm.plugin.ops import CovarianceDensity, ScatterDensity, density_on_graph
from pymc_ggm.plugin.steps.base import Point, PointFunction, check_values, evidence_at, scatter_of
from pymc_ggm.plugin.variables import parameters_of, prior_at
from pymc_ggm.samplers.general.moves import propose_columns
from pymc_ggm.samplers.general.target import (
    Matrices,
    State,
    Target,
    laid_out,
    state_at,
    state_shapes,
)

# In nominal seconds: a call of the log density, and each number that it reads.
_CALL_EFFORT, _NUMBER_EFFORT = 1e-6, 1e-8


def prior_parameters(model: pm.Model, block: Block) -> tuple[TensorVariable, list[dict[str, Any]]]:
    """Give r, or else the given graph, and each matrix's hyperparameters.

    A covariance whose own ones move with the block has 1 for both. `_own_terms` makes up for that.
    """
    ones = {"delta": pt.constant(1.0), "phi": pt.constant(1.0)}
    moves = partial(has_moving_prior, model, block)
    own = [ones if moves(matrix) else hyperparameters_of(matrix) for matrix in block.matrices]
    return parameters_of(block.leader).r if block.constraints else graph_under(block.leader), own


class GeneralTarget:
    """Reads the kernels' state and target off a point.

    The point's values of the ``latents`` stand for their other sides, which then hold still.
    """

    def __init__(self, model: pm.Model, block: Block, latents: list[Latent], options: Any) -> None:
        self.latents, self._block = latents, block
        tables, others, moving = uses_of(model, block, [latent.variable for latent in latents])
        others = [user for user in others if not is_unmoved(model, user, moving, latents)]
        terms = [*(_term_of(model, user, moving) for user in others), *_own_terms(model, block)]
        for latent in latents:
            terms += _latent_terms(model, block, moving, latent, tables)
        terms = [plain(part) for term in terms for part in summands(term)]
        for latent in latents:
            terms = [latent.rewritten(model, term) for term in terms]
        values = [model.rvs_to_values[each] for each in block.variables]
        terms = [lowered(model, term).sum() for term in terms if reads(model, [term], values)]
        self.remaining = RemainingDensity(model, sum(terms), block, options) if terms else None
        sds = None if terms else free_sds(model, block, tables[0], latents)
        self.real_units = None if sds is None else RealUnits(model, block, sds, options)

        # Each matrix has rows on itself, and rows on its correlations.
        rows = [
            [[x.rows() for x in own if x.form.is_correlation == kind] for own in tables]
            for kind in (False, True)
        ]
        given = self.remaining.given if self.remaining else []
        self._read = PointFunction(model, [*prior_parameters(model, block), rows, given], options)
        self.is_constant = set(self._read.inputs) <= {value.name for value in values}

    @property
    def call_effort(self) -> float:
        """The nominal seconds that it takes to work out the log density once."""
        n_read = self.remaining.n_read if self.remaining else 0
        n_entries = len(self._block.matrices) * self._block.n_nodes**2
        return _CALL_EFFORT + _NUMBER_EFFORT * (n_entries + n_read)

    def r_or_graph(self, point: Point) -> np.ndarray:
        return self._read(point)[0]

    def at(
        self, point: Point, matrices: Matrices, rng: np.random.Generator, check: bool
    ) -> tuple[State, Target]:
        """With ``check``, refuse values, such as those of `pm.set_data`, that cannot be sampled."""
        r_or_graph, priors, rows, given = self._read(point)
        state, block, rules = state_at(matrices, given), self._block, self._block.constraints
        spreads = np.sqrt(state.covariances.diagonal(axis1=1, axis2=2))
        inverses = state.precisions, state.precisions * spreads[:, None] * spreads[..., None]
        scatters, unit_scatters = (
            [scatter_of(own, block.n_nodes, x.copy, rng) for own, x in zip(*pair, strict=True)]
            for pair in zip(rows, inverses, strict=True)
        )
        if check:
            check_values(block, r=r_or_graph if rules else None)
            for prior, scatter, unit in zip(priors, scatters, unit_scatters, strict=True):
                check_values(block, scatter=scatter.matrix + unit.matrix, **prior)

        if block.has_slab:
            own = {key: value for key, value in priors[0].items() if key != "r"}
            fields = slab.general_prior(np.exp(matrices.log_scales), rng, **own)
        else:
            evidence = [evidence_at(*scatters[0], **prior) for prior in priors]
            fields = {"locations": np.array([x.location for x in evidence])}
            fields |= {"deltas": np.array([x.delta for x in evidence])}
        if rules is None:
            log_odds = np.where(r_or_graph, np.inf, -np.inf)
        else:
            free = logit(np.asarray(prior_at(rules, r_or_graph).r, float))
            log_odds = np.where(rules.required, np.inf, np.where(rules.forbidden, -np.inf, free))
        return state, Target(
            rates=fields["locations"] + [x.matrix for x in scatters],
            degrees=fields["deltas"] + [x.n for x in scatters],
            unit_scatters=np.array([x.matrix for x in unit_scatters]),
            unit_rows=np.array([x.n for x in unit_scatters]),
            log_odds=log_odds,
            max_clique=rules.max_clique if rules else block.n_nodes,
            remaining=self.remaining.address(given) if self.remaining else 0,
            **fields,
        )


class RealUnits:
    """Moves the correlations and the sds s of a `SparseCholeskyCov` together, as one precision.

    Given the unitless matrix, log s and the log scales of the covariance's own inverse differ by a
    shift. So that inverse has the slab's prior with flat log scales, times the density of log s,
    and the tables have an ordinary scatter on it.
    """

    def __init__(self, model: pm.Model, block: Block, sds: TensorVariable, options: Any) -> None:
        value, matrix = (model.rvs_to_values[each] for each in (sds, block.leader))
        log_sds = pt.log(pt.diag(pt.linalg.inv(matrix))) / 2
        density = substituted(model.logp([sds]), {value: log_sds})
        self._name, self.prior = value.name, RemainingDensity(model, density, block, options)
        self._given: Any = self.prior.given and PointFunction(model, self.prior.given, options)

    def advance(
        self, point: Point, state: State, target: Target, n_columns: int, rng: np.random.Generator
    ) -> tuple[Matrices, Point, float, float]:
        """Give the new matrix, the new sds, the log density and the acceptance rate."""
        sds, given = np.exp(point[self._name]), self._given and self._given(point)
        factors = np.sqrt(state.covariances[0].diagonal()) / sds
        precisions = state.precisions * np.outer(factors, factors)
        log_scales = state.log_scales + 2 * np.log(factors)
        real = state_at(Matrices(state.graph, precisions, log_scales), given)
        flat = target._replace(
            rates=target.unit_scatters * np.outer(sds, sds),
            degrees=target.deltas + target.unit_rows,
            unit_scatters=0 * target.unit_scatters,
            unit_rows=0 * target.unit_rows,
            remaining=self.prior.address(given),
            scale_shape=target.deltas[0] / 2,
            scale_rates=0 * target.scale_rates,
        )
        level, rate = propose_columns(real, flat, n_columns, rng)
        # The model's own scales bear on nothing, so they are drawn from their prior.
        gammas = rng.standard_gamma(target.scale_shape - flat.scale_shape, len(sds))
        log_scales = np.log(target.scale_rates / gammas)
        factors = np.exp((log_scales - real.log_scales) / 2)
        moved = Matrices(real.graph, real.precisions * np.outer(factors, factors), log_scales)
        log_sds = np.log(real.covariances[0].diagonal()) / 2
        return moved, {self._name: log_sds.astype(point[self._name].dtype)}, level, rate


def _term_of(model: pm.Model, user: TensorVariable, moving: list[TensorVariable]) -> TensorVariable:
    """Give a log density. That of normal rows with one covariance is written with their scatter."""
    mean, covariance = normal_parameters(model, user)
    if covariance is None or reads(model, [user, mean], moving):
        return model.logp([user], sum=False)[0]
    cells = TableVariables.of(user)
    if user is not cells.variables[0]:
        return pt.zeros(())  # The term of the observed cells holds the missing ones too.
    rows = (cells.joined() - mean).astype("float64")
    rows = rows.reshape((-1, rows.shape[-1]))
    inputs = (each.astype("float64") for each in (covariance, rows.T @ rows, rows.shape[0]))
    return model.replace_rvs_by_values([ScatterDensity()(*inputs)])[0]


def _own_terms(model: pm.Model, block: Block) -> Iterator[TensorVariable]:
    """Give what the covariances' priors hold beyond those that `prior_parameters` states."""
    for matrix in block.matrices:
        if has_moving_prior(model, block, matrix):
            graph, value = model.replace_rvs_by_values([graph_under(matrix), matrix])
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
        form = form_of(model, lower @ lower.T, matrix)
        if form and latent.is_standard_normal(model) and read == {matrix}:
            cells = TableVariables(latent.variable.name, latent.variable, [rows], None)
            own.append(MatrixTable(cells, latent.mean, None, form))
            return []
    jacobian = -(rows.size // rows.shape[-1]) * pt.log(abs(pt.linalg.det(latent.root)))
    return [*model.logp([latent.variable], sum=False), *model.replace_rvs_by_values([jacobian])]


class RemainingDensity:
    """The terms that only the model knows, as a C function of the kernels' state.

    The parts that hold still while the block moves are ``given``: the caller works them out once
    for many calls, and puts their values at the end of the state's numbers.
    """

    def __init__(self, model: pm.Model, total: Any, block: Block, compile_kwargs: Any) -> None:
        self._model, self._total, self._block = model, total, block
        self._options = {"point_fn": False, "on_unused_input": "ignore"} | (compile_kwargs or {})
        self.given = _still_parts(total, [model.rvs_to_values[x] for x in block.variables])
        self.n_read = 0
        self._shapes: list[tuple[int, ...]] | None = None
        self._callback: Any = None
        self._error: BaseException | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_callback": None}

    def address(self, values: Sequence[np.ndarray]) -> int:
        """Give the function's address, having compiled it for ``given`` values of these shapes."""
        if (shapes := [np.shape(value) for value in values]) != self._shapes:
            self._compile(*self._of_numbers(shapes))
            self._shapes = shapes
        self._callback = self._callback or self._without_python() or self._through_python()
        function = getattr(self._callback, "ctypes", self._callback)
        return cast(int, ctypes.cast(function, ctypes.c_void_p).value)

    def failure(self, numbers: np.ndarray) -> BaseException:
        """Give the error that a call with these numbers could not pass through the kernels."""
        error, self._error = self._error, None
        return error or ValueError(
            f"The model's log density is {self._function(numbers)} at a value of "
            f"{self._block.name!r}, so it has no proper posterior."
        )

    def _of_numbers(self, shapes: list[tuple[int, ...]]) -> tuple[TensorVariable, TensorVariable]:
        """Give a vector for the state's numbers, and the terms as an expression in that alone."""
        block, values = self._block, self._model.rvs_to_values
        shapes = [*state_shapes(len(block.matrices), block.n_nodes), *shapes]
        self._size = sum(map(math.prod, shapes))
        numbers = pt.tensor("numbers", shape=(self._size,), dtype="float64")
        precisions, covariances, graph, log_scales, *given = laid_out(numbers, shapes)
        parts, inverses = dict(zip(self.given, given, strict=True)), {}
        for variable in set(block.variables) - set(block.matrices):
            parts[values[variable]] = log_scales if block.has_slab else graph
        for m, value in enumerate(values[matrix] for matrix in block.matrices):
            both = precisions[m], covariances[m]
            parts[value], inverses[value] = both if block.has_slab else both[::-1]
        # The kernels keep each matrix's inverse up to date, for less than it costs to work out.
        for each in ancestors([self._total]):
            if is_inverse(each) and origin(operand(each)) in inverses:
                parts[each] = inverses[origin(operand(each))]
        return numbers, substituted(self._total, parts).astype("float64")

    def _compile(self, numbers: TensorVariable, total: TensorVariable) -> None:
        """Use numba, whatever PyMC's default, unless it cannot serve or the user chose a mode."""
        options, self._callback = self._options | {"inputs": [numbers]}, None
        if options.get("mode") is None:
            # Operations have many ways of saying that they lack a numba form.
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                self._function = self._model.compile_fn(total, **options | {"mode": "NUMBA"})
                self._callback = self._without_python()
        if self._callback is None:
            self._function = self._model.compile_fn(total, **options)
        inputs = graph_inputs(self._function.maker.fgraph.outputs)
        self.n_read = self._size + sum(np.size(x.data) for x in inputs if isinstance(x, Constant))

    def _without_python(self) -> Any:
        jitted: Any = getattr(self._function.vm, "jit_fn", None)
        size = self._size
        if not numba.extending.is_jitted(jitted) or len(self._function.maker.inputs) > 1:
            return None

        def call(pointer: Any) -> float:
            try:
                return np.asarray(jitted(numba.carray(pointer, size))[0]).item()
            except Exception:
                return np.inf

        return numba.cfunc("float64(CPointer(float64))")(call)

    def _through_python(self) -> Callable[..., float]:
        def call(pointer: Any) -> float:
            try:
                return float(self._function(np.ctypeslib.as_array(pointer, (self._size,)).copy()))
            except BaseException as error:  # Ctrl-C too would be lost on its way through C.
                self._error = error
                return np.inf

        return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.POINTER(ctypes.c_double))(call)


def _still_parts(total: TensorVariable, moving: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Find the largest parts of an expression that can change, but not with these variables."""
    moves: set[Variable] = set(moving)
    changes = {each for each in graph_inputs([total]) if not isinstance(each, Constant)}
    for node in toposort([total]):
        for found in (moves, changes):
            if not found.isdisjoint(node.inputs):
                found.update(node.outputs)

    def is_still(value: Variable) -> bool:
        return value not in moves and isinstance(value.type, TensorType)

    def operands(value: Variable) -> list[Variable]:
        return [] if is_still(value) or value.owner is None else value.owner.inputs

    return [each for each in walk([total], operands) if is_still(each) and each in changes]
