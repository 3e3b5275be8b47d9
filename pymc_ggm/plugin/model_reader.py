"""The one reader of a model: what moves together, and how the rest of the model uses it.

A use is a table of rows that a scatter sums up, or else part of the remaining log density.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.multivariate import MvStudentTRV
from pymc.distributions.transforms import log
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join
from pytensor.tensor.random.basic import MvNormalRV

from pymc_ggm.data import arguments
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.plugin.expressions import (
    COMMON_PART,
    Point,
    core_op,
    is_a,
    is_indexing,
    is_random,
    lowered,
    moves_with,
    operand,
    origin,
    parents,
    plain,
    present_value,
    reads,
    unbroadcast,
    users,
)
from pymc_ggm.plugin.forms import Form, form_of
from pymc_ggm.plugin.variables import (
    DecomposableGraphRV,
    GraphCovarianceRV,
    GraphicalNormalRV,
    GraphPriorRV,
    NodeScalesRV,
    SparsePrecisionRV,
    allowed_graph,
    constraints_of,
    graph_under,
    hyperparameters_of,
    labels_of,
    parameters_of,
    require_same_order,
)

# After the name of a `SparseCholeskyCov`, that of its matrix for each kind of graph.
MATRIX_SUFFIXES = {"all": "_precision", "decomposable": "_covariance"}
# With more degrees of freedom than this, Student-t rows are as good as normal.
_LARGEST_NU = 1e12


class TableVariables(NamedTuple):
    """A table's random variables. PyMC makes two of a table that has missing cells."""

    name: str
    distribution: TensorVariable
    variables: list[TensorVariable]
    is_missing: np.ndarray | None

    @classmethod
    def of(cls, variable: TensorVariable) -> "TableVariables":
        node = variable.owner
        if not isinstance(node.op, PartialObservedRV):
            return cls(variable.name, variable, [variable], None)
        name = node.outputs[0].name.removesuffix("_observed")
        return cls(name, node.inputs[0], node.outputs[:2], present_value(node.inputs[1]))

    def joined(self) -> TensorVariable:
        if self.is_missing is None:
            return plain(self.variables[0]).astype("float64")
        seen, unseen = (variable.astype("float64") for variable in self.variables)
        table = pt.zeros(self.is_missing.shape, "float64")[self.is_missing].set(unseen)
        return table[~self.is_missing].set(seen)


def scatter_about(table: TensorVariable, mean: TensorVariable) -> TensorVariable:
    table, mean = table.astype("float64"), pt.atleast_2d(mean)
    if not mean.broadcastable[-2]:
        return (table - mean).mT @ (table - mean)
    # Only the offset changes with the mean, so the work on the rows is done once.
    centre = table.sum(axis=-2, keepdims=True) / pt.maximum(table.shape[-2], 1)
    spread, offset = table - centre, centre - mean
    return spread.mT @ spread + table.shape[-2] * offset.mT * offset


class MatrixTable(NamedTuple):
    """Normal rows, or Student-t ones with a nu, whose covariances have a known form in a matrix."""

    cells: TableVariables
    mean: TensorVariable
    nu: TensorVariable | None
    form: Form

    def residuals(self) -> TensorVariable:
        """Give them in the units of the matrix."""
        weight, spread = (pt.ones(1) if each is None else each for each in self.form[:2])
        residuals = (self.cells.joined() - self.mean) / spread
        return residuals if self.form.weight is None else residuals * pt.sqrt(weight)[..., None]

    def scatter(self, matrix: TensorVariable) -> Scatter:
        """Sum the rows up. A Student-t row is normal given a gamma weight, which is drawn anew."""
        table, (weight, spread, chosen, *_) = self.cells.joined(), self.form
        spread = pt.ones(1) if spread is None else spread
        is_alike = all(each is None for each in (weight, chosen, self.nu))
        if table.ndim == 2 and is_alike and all(spread.broadcastable[:-1]):
            units = pt.outer(spread, spread)
            return Scatter(scatter_about(table, self.mean) / units, table.shape[0])
        rows, n_nodes = self.residuals(), matrix.type.shape[-1] or table.shape[-1]
        weights = kept = pt.ones_like(rows[..., 0]) * (1 if chosen is None else pt.neq(chosen, 0))
        if self.nu is not None:
            inverse, is_precision = pt.linalg.inv(matrix), is_a(matrix, SparsePrecisionRV)
            precision, covariance = (matrix, inverse) if is_precision else (inverse, matrix)
            own = rows * pt.sqrt(pt.diag(covariance)) if self.form.is_correlation else rows
            nu, distances = pt.minimum(self.nu, _LARGEST_NU), (own @ precision * own).sum(axis=-1)
            weights = kept * pm.Gamma.dist((nu + n_nodes) / 2, (nu + distances) / 2)
        rows = (rows * pt.sqrt(weights)[..., None]).reshape((-1, n_nodes))
        return Scatter(rows.T @ rows, kept.sum())


def scatter_of(tables: list[MatrixTable], matrix: TensorVariable, n_nodes: int) -> Scatter:
    own = [table.scatter(matrix) for table in tables]
    total = sum((each.matrix for each in own), pt.zeros((n_nodes, n_nodes), "float64"))
    return Scatter(total, sum((each.n for each in own), 0.0))


def gaussian_parameters(model: pm.Model, drawn: TensorVariable) -> tuple[Any, Any, Any]:
    """Give the nu, mean and covariance of a multivariate variable, with None for what it lacks."""
    node = lowered(model, TableVariables.of(drawn).distribution).owner
    if drawn in model.potentials or not isinstance(node.op, MvNormalRV | MvStudentTRV):
        return None, None, None
    *nu, mean, covariance = node.op.dist_params(node)
    return next(iter(nu), None), unbroadcast(mean), covariance


def _components(cells: TableVariables) -> list[tuple[TableVariables, TensorVariable | None]]:
    """Split a mixture into a table for each component, with a mark on the rows that it gets.

    The rows are allocated anew for each draw, given all else. Any other variable is one table.
    """
    if not is_a(cells.distribution, MixtureRV):
        return [(cells, None)]
    _, weights, *parts = cells.distribution.owner.inputs
    # A single part holds the components along its last axis but one.
    rows = cells.joined()[..., None, :] if len(parts) == 1 else cells.joined()
    logs = [pm.logp(part, rows) for part in parts]
    logs = pt.log(weights) + (logs[0] if len(parts) == 1 else pt.stack(logs, axis=-1))
    drawn = pt.argmax(logs + pm.Gumbel.dist(0, 1, shape=logs.shape), axis=-1)
    marks = pt.eq(drawn[..., None], pt.arange(logs.shape[-1])).copy(COMMON_PART)
    own = [TableVariables(cells.name, part, [rows], None) for part in parts]
    return [(each, marks if len(parts) == 1 else marks[..., k]) for k, each in enumerate(own)]


def tables_of(
    model: pm.Model, user: TensorVariable, matrices: list[TensorVariable], moving: list[Any]
) -> list[tuple[TensorVariable, MatrixTable]]:
    """Read a variable as tables on the matrices, if all else in it holds still as others move."""
    node, found = (cells := TableVariables.of(user)).distribution.owner, []
    has_moving_weights = isinstance(node.op, MixtureRV) and reads(model, node.inputs[:2], moving)
    if user in model.potentials or getattr(node.op, "ndim_supp", 1) != 1 or has_moving_weights:
        return []
    for part, marks in _components(cells):
        nu, mean, covariance = gaussian_parameters(model, part.distribution)
        for read in (x for x in moving if x in parents(model, part.distribution.owner.inputs)):
            form = read in matrices and covariance is not None and form_of(model, covariance, read)
            if not form or reads(model, [mean, nu, *form[:3]], moving):
                return []
            if marks is not None:
                form = form._replace(chosen=marks if form.chosen is None else marks * form.chosen)
            found.append((read, MatrixTable(part, mean, nu, form)))
    return found


def known_tables(model: pm.Model, matrix: TensorVariable) -> tuple[list[MatrixTable], bool]:
    """Give the tables whose known rows have the matrix, or a multiple. Say if it has other uses.

    The matrix of a `SparseCholeskyCov` stands for its covariance, which counts as another use.
    """
    using = sorted(users(model, matrix), key=lambda user: user not in model.observed_RVs)
    is_packed = bool(cholesky_of(model, matrix))
    tables = [
        x
        for user in using
        for _, x in tables_of(model, user, [matrix], [matrix])
        if not reads(model, [x.form.chosen], model.free_RVs)
        and (x.form.is_whole if is_packed else x.form.spread is None and not x.form.is_correlation)
    ]
    return list({x.cells.name: x for x in tables}.values()), is_packed or len(tables) < len(using)


def lies_on(model: pm.Model, drawn: TensorVariable, graph: TensorVariable) -> bool:
    """Say whether this is one `GraphicalNormal` or covariance, with the graph in no other role."""
    is_covariance = is_a(drawn, GraphCovarianceRV) and drawn in model.free_RVs
    if drawn.ndim != 2 or not (is_covariance or is_a(drawn, GraphicalNormalRV)):
        return False
    given = vars(parameters_of(drawn))
    return origin(given.pop("graph")) is graph and not reads(model, given.values(), [graph])


def collapsed_table(cells: TableVariables) -> MatrixTable:
    """Read a `GraphicalNormal` as a table on the covariance that it integrates out."""
    given = parameters_of(cells.distribution)
    return MatrixTable(cells, given.mu, None, Form(spread=given.scale))


def cholesky_of(model: pm.Model, matrix: TensorVariable) -> str | None:
    """Name the packed Cholesky factor of the `SparseCholeskyCov` that a matrix is part of."""
    for suffix in MATRIX_SUFFIXES.values():
        packed = model.named_vars.get(matrix.name.removesuffix(suffix))
        if packed in model.deterministics and packed.ndim == 1 and reads(model, [packed], [matrix]):
            return packed.name if is_indexing(origin(packed)) else None
    return None


def members_of(model: pm.Model, batch: TensorVariable) -> list[TensorVariable]:
    """Give the variables ``<name>_<label>`` of which a batch is the stack, if it is one."""
    stack = origin(batch)
    if is_indexing(stack):
        stack = origin(operand(stack))
    if not isinstance(core_op(stack), Join):
        return []
    named = [x for x in model.named_vars.values() if x.name.startswith(f"{batch}_")]
    parts = (ancestors([part]) for part in stack.owner.inputs if part.ndim)
    members: list[Any] = [next((each for each in own if each in named), None) for own in parts]
    return [] if None in members else members


def leader_of(model: pm.Model, variable: TensorVariable) -> TensorVariable:
    """Give the free graph or precision with which a variable moves, or else the variable."""
    for leader in model.free_RVs:
        if is_a(leader, DecomposableGraphRV) and is_a(variable, GraphCovarianceRV):
            if graph_under(variable) is leader:
                return leader
        elif is_a(leader, SparsePrecisionRV) and origin(parameters_of(leader).scales) is variable:
            return leader
    return variable


class Uses(NamedTuple):
    """The tables on each of a block's matrices, and the variables and potentials that are left.

    ``moving`` holds every variable whose value changes with the block.
    """

    tables: dict[TensorVariable, list[MatrixTable]]
    others: list[TensorVariable]
    moving: list[TensorVariable]


class Block:
    """The variables that one step moves, from their leader on.

    That is a graph with its covariances, a precision with its scales, or one covariance on a graph
    that is given. Only the last has no ``constraints``.
    """

    def __init__(self, model: pm.Model, leader: TensorVariable) -> None:
        others = [x for x in model.free_RVs if x is not leader and leader_of(model, x) is leader]
        self.leader, self.name, self.variables = leader, leader.name, [leader, *others]
        self.model, self.values = model, [model.rvs_to_values[x] for x in self.variables]
        self.has_slab = is_a(leader, SparsePrecisionRV)
        self.has_graph = is_a(leader, DecomposableGraphRV)
        self.matrices = others if self.has_graph else [leader]
        self.n_nodes = leader.type.shape[-1]
        self.constraints: Any = constraints_of(leader) if is_a(leader, GraphPriorRV) else None
        if self.constraints is None and is_random(model, graph := graph_under(leader)):
            raise ValueError(
                f"The graph of {self.name!r} must be a DecomposableGraph itself, or fixed, but "
                f"is the random {graph}. GraphicalNormal takes any expression for its graph."
            )
        transforms = model.rvs_to_transforms
        for matrix in self.matrices:
            if matrix.ndim != 2 or transforms[matrix] is not None:
                raise ValueError(
                    f"{matrix.name!r} must be one matrix, without a transform, but has "
                    f"{matrix.ndim} axes and the transform {transforms[matrix]}. For several "
                    "matrices, make a variable for each."
                )
        if self.has_slab:
            scales = origin(parameters_of(leader).scales)
            if not is_a(scales, NodeScalesRV) or type(transforms.get(scales)) is not type(log):
                raise ValueError(
                    f"{scales.name!r} is sampled together with {self.name!r}, so it cannot be "
                    "fixed or given another transform. Set the units with scale= instead."
                )

    def check_start(self, point: Point) -> None:
        start, rules, name = point[self.name], self.constraints, f"The start of {self.name!r}"
        if rules and self.has_graph:
            allowed_graph(name, start, rules)
        elif rules and (start[rules.forbidden].any() or not start[rules.required].all()):
            raise ValueError(f"{name} lacks a required edge or has a forbidden one.")
        for matrix in self.matrices:
            arguments.positive_definite(f"The start of {matrix.name!r}", point[matrix.name])

    def uses(self, also_moving: Sequence[TensorVariable] = ()) -> Uses:
        """Sort all that changes with the block, but for its own priors.

        A table counts only if it holds still while the block and those ``also_moving`` move.
        """
        model, own = self.model, [*self.variables, *also_moving]
        moving, found = list(own), []
        for user in (user for variable in moving for user in users(model, variable)):
            # A variable's own value moves along if, say, it lies in an interval with moving ends.
            has_transform = model.rvs_to_transforms.get(user) is not None
            if user not in moving and has_transform and moves_with(model, [user], moving):
                moving.append(user)
            found.append(user)
        uses = Uses({matrix: [] for matrix in self.matrices}, [], moving)
        for user in (user for user in dict.fromkeys(found) if user not in own):
            if user in moving or not (tables := tables_of(model, user, self.matrices, moving)):
                uses.others.append(user)
            elif user is TableVariables.of(user).variables[0]:
                for matrix, table in tables:
                    graph, name = matrix if self.has_slab else graph_under(matrix), table.cells.name
                    nodes = labels_of(model, graph.name) or labels_of(model, matrix.name)
                    require_same_order(name, labels_of(model, name), nodes)
                    uses.tables[matrix].append(table)
        return uses

    def data_sets(self) -> Uses:
        """Give the `uses`, with each `GraphicalNormal` that is on the graph among the tables."""
        tables, others, moving = self.uses()
        for cells in [TableVariables.of(x) for x in others if x in self.model.basic_RVs]:
            drawn, rest = cells.distribution, [x for x in moving if x is not self.leader]
            is_plain = lies_on(self.model, drawn, self.leader)
            if is_plain and not reads(self.model, [*cells.variables, *drawn.owner.inputs], rest):
                tables[drawn] = [collapsed_table(cells)]
                others = [x for x in others if x not in cells.variables]
        return Uses(tables, others, moving)

    def obstacles(self) -> list[str]:
        """Name what keeps the block from the samplers of `fit`, which need conjugate matrices."""
        tables, others, _ = self.uses()
        # The fast path scores any term on a graph alone, but none on a matrix or its scales.
        numbers = self.matrices if self.has_graph else self.variables
        users_of_numbers = {user for each in numbers for user in users(self.model, each)}
        names = [user.name for user in others if user in users_of_numbers]
        names += [x.cells.name for own in tables.values() for x in own if x.form.is_correlation]
        names += [matrix.name for matrix in self.matrices if self.has_moving_prior(matrix)]
        return list(dict.fromkeys(names))

    def has_moving_prior(self, matrix: TensorVariable) -> bool:
        return moves_with(self.model, hyperparameters_of(matrix).values(), self.variables)
