"""The one reader of a model: what moves together, and how the rest of the model uses it.

A use is a table of rows that a scatter sums up, or else part of the remaining log density.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.multivariate import MvStudentTRV
from pymc.distributions.transforms import log
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_ggm.data import arguments
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.plugin.compat import indices_of
from pymc_ggm.plugin.expressions import (
    Twin,
    core_op,
    is_a,
    is_alias,
    is_fixed,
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
    sources,
    substituted,
    summands,
    users,
)
from pymc_ggm.plugin.forms import Form, form_of, one_matrix, transposed
from pymc_ggm.plugin.ops import MarginalLikelihood
from pymc_ggm.plugin.record_format import may_stick
from pymc_ggm.plugin.variables import (
    DecomposableGraphRV,
    GraphCovarianceRV,
    GraphPriorRV,
    NodeScalesRV,
    SparsePrecisionRV,
    allowed_graph,
    constraints_of,
    labels_of,
    parameters_of,
    require_same_order,
)

# After the name of a `SparseCholeskyCov`, that of its matrix for each kind of graph.
MATRIX_SUFFIXES = {"all": "_precision", "decomposable": "_covariance"}
_MOST_WEIGHTS = 6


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
            return plain(self.variables[0])
        seen, unseen = (variable.astype("float64") for variable in self.variables)
        table = pt.zeros(self.is_missing.shape, "float64")[self.is_missing].set(unseen)
        return table[~self.is_missing].set(seen)


class Rows(NamedTuple):
    """A table's residuals in the units of its matrix, its nu, and the rows that lie on it."""

    residuals: Any
    nu: Any
    chosen: Any


class MatrixTable(NamedTuple):
    """Normal rows, or Student-t ones with a nu, whose covariances have a known form in a matrix."""

    cells: TableVariables
    mean: TensorVariable
    nu: TensorVariable | None
    form: Form

    def rows(self) -> Rows:
        residuals = self.cells.joined().astype("float64") - self.mean
        if self.form.weight is not None:
            residuals *= pt.sqrt(self.form.weight)[..., None]
        if self.form.spread is not None:
            residuals /= self.form.spread
        return Rows(residuals, self.nu, self.form.chosen)


def gaussian_parameters(model: pm.Model, user: TensorVariable) -> tuple[Any, Any, Any]:
    """Give the nu, mean and covariance of a multivariate variable, with None for what it lacks."""
    if user in model.basic_RVs:
        node = lowered(model, TableVariables.of(user).distribution).owner
        if isinstance(node.op, MvNormalRV | MvStudentTRV):
            *nu, mean, covariance = node.op.dist_params(node)
            return next(iter(nu), None), mean, covariance
    return None, None, None


def normal_parameters(model: pm.Model, user: TensorVariable) -> tuple[Any, Any]:
    """Give the mean and the covariance of normal rows. The latter is None unless they share it."""
    nu, mean, covariance = gaussian_parameters(model, user)
    return mean, one_matrix(covariance) if covariance is not None and nu is None else None


def as_table(
    model: pm.Model, user: TensorVariable, matrix: TensorVariable, moving: list[TensorVariable]
) -> MatrixTable | None:
    """Read a variable as a table on a matrix, if all else in it holds still while others move."""
    nu, mean, covariance = gaussian_parameters(model, user)
    form = None if covariance is None else form_of(model, covariance, matrix)
    if form is None or reads(model, [mean, nu, form.weight, form.spread, form.chosen], moving):
        return None
    return MatrixTable(TableVariables.of(user), mean, nu, form)


def tables_on(model: pm.Model, matrix: TensorVariable) -> tuple[list[MatrixTable], bool]:
    """Give the tables whose known rows have the matrix, or a multiple. Say if it has other uses.

    The matrix of a `SparseCholeskyCov` stands for its covariance, which counts as another use.
    """
    using = sorted(users(model, matrix), key=lambda user: user not in model.observed_RVs)
    found = [as_table(model, user, matrix, [matrix]) for user in using]
    known = [x for x in found if x and not reads(model, [x.form.chosen], model.free_RVs)]
    if packed := cholesky_of(model, matrix):
        tables = [table for table in known if has_whole_covariance(table.form, packed)]
    else:
        tables = [x for x in known if x.form.spread is None and not x.form.is_correlation]
    by_name = {table.cells.name: table for table in tables}
    return list(by_name.values()), bool(packed) or len(tables) < len(found)


def has_whole_covariance(form: Form, packed: str) -> bool:
    """Say whether a form is the correlations of a `SparseCholeskyCov` times its own sds."""
    if not form.is_correlation or form.spread is None:
        return False
    stds = [x for x in ancestors([form.spread]) if core_op(x) == Twin(f"{packed}_stds")]
    probe = np.linspace(2, 3, stds[0].type.shape[0] if stds else 0)
    spread = substituted(form.spread, dict.fromkeys(stds, pt.constant(probe)))
    return bool(stds) and is_fixed(spread) and np.allclose(present_value(spread), probe)


def graph_under(covariance: TensorVariable) -> TensorVariable:
    return origin(parameters_of(covariance).graph)


def scales_of(precision: TensorVariable) -> TensorVariable:
    return origin(parameters_of(precision).scales)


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
    members, named = [], [x for x in model.named_vars.values() if x.name.startswith(f"{batch}_")]
    for part in (each for each in stack.owner.inputs if each.ndim):
        nearest = next((each for each in ancestors([part]) if each in named), None)
        members.append(nearest)
    return [] if None in members else members


def hyperparameters_of(matrix: TensorVariable) -> dict[str, TensorVariable]:
    given = parameters_of(matrix)
    if is_a(matrix, SparsePrecisionRV):
        of_scales = parameters_of(scales_of(matrix))
        units = {"scale": of_scales.scale, "reach": of_scales.reach.squeeze()}
        return {"r": given.r, "tau": given.tau, "eta": given.eta, **units}
    return {"delta": given.delta, "phi": given.phi}


def weights_of(model: pm.Model, precision: TensorVariable) -> tuple[list[Any], list[Any]]:
    """Give the few continuous variables that only set its r and tau, and all that they set."""
    given = parameters_of(precision)
    causes = parents(model, [given.r, given.tau])
    found = {
        x: users(model, x)
        for x in model.free_RVs
        if x in causes
        and "float" in x.dtype
        and math.prod(length or math.inf for length in x.type.shape) <= _MOST_WEIGHTS
        and all(is_a(each, SparsePrecisionRV) for each in users(model, x))
    }
    return list(found), [x for x in model.basic_RVs if any(x in own for own in found.values())]


def leader_of(model: pm.Model, variable: TensorVariable) -> TensorVariable:
    """Give the free graph or precision with which a variable moves, or else the variable."""
    for leader in model.free_RVs:
        if is_a(leader, DecomposableGraphRV) and is_a(variable, GraphCovarianceRV):
            if graph_under(variable) is leader:
                return leader
        elif is_a(leader, SparsePrecisionRV) and scales_of(leader) is variable:
            return leader
    return variable


class Block:
    """The variables that one step moves, from their leader on.

    That is a graph with its covariances, a precision with its scales, or one covariance on a graph
    that is given. Only the last has no ``constraints``.
    """

    def __init__(self, model: pm.Model, leader: TensorVariable) -> None:
        others = [x for x in model.free_RVs if x is not leader and leader_of(model, x) is leader]
        self.leader, self.name, self.variables = leader, leader.name, [leader, *others]
        self.has_slab = is_a(leader, SparsePrecisionRV)
        self.has_graph = is_a(leader, DecomposableGraphRV)
        self.matrices = others if self.has_graph else [leader]
        self.n_nodes = leader.type.shape[-1]
        self.constraints = constraints_of(leader) if is_a(leader, GraphPriorRV) else None
        self.may_stick = self.has_graph and may_stick(constraints_of(leader))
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
            scales = scales_of(leader)
            if not is_a(scales, NodeScalesRV) or type(transforms.get(scales)) is not type(log):
                raise ValueError(
                    f"{scales.name!r} is sampled together with {self.name!r}, so it cannot be "
                    "fixed or given another transform. Set the units with scale= instead."
                )

    def check_start(self, point: dict[str, np.ndarray]) -> None:
        start, rules, name = point[self.name], self.constraints, f"The start of {self.name!r}"
        if rules and self.has_graph:
            allowed_graph(name, start, rules)
        elif rules and (start[rules.forbidden].any() or not start[rules.required].all()):
            raise ValueError(f"{name} lacks a required edge or has a forbidden one.")
        for matrix in self.matrices:
            arguments.positive_definite(f"The start of {matrix.name!r}", point[matrix.name])


class Uses(NamedTuple):
    """The tables on each of a block's matrices, and the variables and potentials that are left.

    ``moving`` holds every variable whose value changes with the block.
    """

    tables: list[list[MatrixTable]]
    others: list[TensorVariable]
    moving: list[TensorVariable]


def uses_of(model: pm.Model, block: Block, also_moving: Sequence[TensorVariable] = ()) -> Uses:
    """Sort all that changes with a block, but for its own priors.

    A table counts only if it holds still while the block and the variables ``also_moving`` move.
    """
    moving = [*block.variables, *also_moving]
    found: dict[TensorVariable, None] = {}
    for variable in moving:
        for user in users(model, variable):
            # A variable's own value moves along if, say, it lies in an interval with moving ends.
            has_transform = model.rvs_to_transforms.get(user) is not None
            if user not in moving and has_transform and moves_with(model, [user], moving):
                moving.append(user)
            found[user] = None
    others = [user for user in found if user not in (*block.variables, *also_moving)]
    tables: dict[TensorVariable, dict[str, Any]] = {matrix: {} for matrix in block.matrices}
    for user in [x for x in others if x in model.basic_RVs and x not in moving]:
        read = parents(model, user.owner.inputs)
        by_matrix = {x: as_table(model, user, x, moving) for x in block.matrices if x in read}
        if by_matrix and all(by_matrix.values()):
            others.remove(user)
            name = TableVariables.of(user).name
            for matrix, table in by_matrix.items():
                graph = matrix if block.has_slab else graph_under(matrix)
                nodes = labels_of(model, graph.name) or labels_of(model, matrix.name)
                require_same_order(name, labels_of(model, name), nodes)
                tables[matrix][name] = table
    return Uses([list(each.values()) for each in tables.values()], others, moving)


def obstacles(model: pm.Model, block: Block) -> list[str]:
    """Name what keeps a block from the samplers of `fit`, which need its matrices conjugate."""
    uses = uses_of(model, block)
    # The fast path scores any term on a graph alone, but none on a matrix or its scales.
    numbers = block.matrices if block.has_graph else block.variables
    users_of_numbers = {user for each in numbers for user in users(model, each)}
    names = [user.name for user in uses.others if user in users_of_numbers]
    names += [x.cells.name for tables in uses.tables for x in tables if x.form.is_correlation]
    names += [x.name for x in block.matrices if has_moving_prior(model, block, x)]
    return list(dict.fromkeys(names))


def has_moving_prior(model: pm.Model, block: Block, matrix: TensorVariable) -> bool:
    return moves_with(model, hyperparameters_of(matrix).values(), block.variables)


def density_terms(model: pm.Model, without: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Give tensors whose entries add up to the model's logp, less that of some variables."""
    sources = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    return [
        term
        for source, logp in zip(sources, model.logp(sources, sum=False), strict=True)
        if not any(source is variable for variable in without)
        for term in summands(logp)
    ]


def split_density(
    model: pm.Model, block: Block
) -> tuple[list[SufficientStatistics], list[TensorVariable]]:
    """Give the `GraphicalNormal`s on a graph, as tensors, and the remaining terms that use it.

    The block's own priors are in neither part. A term goes to the kernels only if it is known to
    be theirs, so nothing unforeseen can be dropped.
    """
    graph, data_sets, remaining = model.rvs_to_values[block.leader], [], []
    for term in density_terms(model, without=block.variables):
        on, *evidence = term.owner.inputs if is_a(term, MarginalLikelihood) else [None]
        if on is graph and graph not in set(ancestors(evidence)):
            data_sets.append(SufficientStatistics(*evidence))
        elif graph in set(ancestors([term])):
            remaining.append(plain(term).sum())
    return data_sets, remaining


class Latent(NamedTuple):
    """A free variable whose rows, along an ``axis``, are either side of ``mean + noise @ root``.

    With ``is_centred`` the model's variable is the sum, and otherwise the noise. Given the noise,
    strong data pin the root down, and given the sum they do not. With weak data it is the other way
    round. So the general step moves a matrix under both (interweaving; Yu and Meng 2011).
    """

    variable: TensorVariable
    axis: int
    root: TensorVariable
    mean: TensorVariable
    is_centred: bool

    def is_standard_normal(self, model: pm.Model) -> bool:
        node = lowered(model, self.variable).owner
        if not isinstance(node.op, NormalRV):
            return False
        given = node.op.dist_params(node)
        if not all(isinstance(each, Constant) for each in graph_inputs(given)):
            return False
        return not present_value(given[0]).any() and bool((present_value(given[1]) == 1).all())

    def rewritten(self, model: pm.Model, term: TensorVariable) -> TensorVariable:
        """Let the variable's value stand for the other side, in a term of the log density."""
        value = model.rvs_to_values[self.variable]
        root, mean = model.replace_rvs_by_values([self.root, self.mean])
        rows = pt.moveaxis(plain(value), self.axis, -1)
        rows = mean + rows @ root if self.is_centred else rows @ pt.linalg.inv(root)
        return substituted(term, {value: pt.moveaxis(rows, -1, self.axis)})


def latents_of(model: pm.Model, block: Block, given: Sequence[TensorVariable]) -> list[Latent]:
    """Find latent rows on a block's matrices. Missing some costs only speed.

    The ``given`` expressions must hold still when they move.
    """
    using = [user for matrix in block.matrices for user in users(model, matrix)]
    free = [
        rv
        for rv in model.free_RVs
        if rv not in block.variables
        and "float" in rv.dtype
        and model.rvs_to_transforms[rv] is None
        and TableVariables.of(rv).is_missing is None
    ]
    found: dict[TensorVariable, Latent] = {}
    for user in using:
        mean, covariance = normal_parameters(model, user)
        if user in free and covariance is not None:
            found[user] = Latent(user, -1, pt.linalg.cholesky(covariance).T, mean, True)
        for _, source, axis, root in _products(model, _inputs_of(model, user), free):
            if reads(model, [root], block.matrices):
                found.setdefault(source, Latent(source, axis, root, pt.zeros(()), False))

    kept: list[Latent] = []
    for latent in found.values():
        parts = [*given, *(part for each in (*kept, latent) for part in (each.root, each.mean))]
        if not moves_with(model, parts, [each.variable for each in (*kept, latent)]):
            kept.append(latent)
    return kept


def is_unmoved(
    model: pm.Model, user: TensorVariable, moving: list[TensorVariable], latents: list[Latent]
) -> bool:
    """Say whether a term reads the moving variables only through the latents' products."""
    inputs = _inputs_of(model, user)
    products = [
        product.value
        for latent in latents
        for product in _products(model, inputs, [latent.variable])
        if not latent.is_centred
        and product.axis == latent.axis
        and equal_computations([product.root], [latent.root])
    ]
    return bool(products) and set(moving).isdisjoint(sources(model, inputs, products))


def free_sds(
    model: pm.Model, block: Block, tables: list[MatrixTable], latents: list[Latent]
) -> TensorVariable | None:
    """Give the sds of a `SparseCholeskyCov`, if they are only read with its whole covariance."""
    packed = cholesky_of(model, block.leader) if block.has_slab else None
    sds = model.named_vars.get(f"{packed}_sd")
    if not packed or type(model.rvs_to_transforms.get(sds)) is not type(log):
        return None
    own = [variable for table in tables for variable in table.cells.variables]
    rest = [part for x in tables for part in (x.mean, x.nu, x.form.weight, x.form.chosen)]
    is_whole = (
        all(has_whole_covariance(table.form, packed) for table in tables)
        and not reads(model, rest, [sds])
        and all(x in own or is_unmoved(model, x, [sds], latents) for x in users(model, sds))
    )
    return sds if is_whole else None


def _inputs_of(model: pm.Model, user: TensorVariable) -> list[TensorVariable]:
    plain_user = lowered(model, user)
    return plain_user.owner.inputs if plain_user in model.basic_RVs else [plain_user]


class _Product(NamedTuple):
    """A ``value`` that is made of the rows of the ``source``, along an axis, times a root."""

    value: TensorVariable
    source: TensorVariable
    axis: int
    root: TensorVariable


def _products(
    model: pm.Model, expressions: Sequence[TensorVariable], candidates: Sequence[TensorVariable]
) -> Iterator[_Product]:
    for value in sources(model, expressions):
        if not isinstance(core_op(value), Dot):
            continue
        left, right = value.owner.inputs
        for rows, axis, matrix in ((left, -1, right), (right, -2, left)):
            root = one_matrix(matrix)
            if root is None or len({*root.type.shape} - {None}) > 1:
                continue
            source, own_axis = _source_of(rows, axis % rows.ndim)
            if source in candidates and rows.ndim == value.ndim:
                yield _Product(value, source, own_axis, root if axis == -1 else transposed(root))


def _source_of(rows: TensorVariable, axis: int) -> tuple[TensorVariable, int]:
    """Follow an axis back through operations that leave each row along it whole."""
    op = core_op(rows)
    if is_alias(rows) or type(op).__name__ == "TensorFromXTensor":
        return _source_of(operand(rows), axis)
    if isinstance(op, DimShuffle) and op.new_order[axis] != "x":
        return _source_of(operand(rows), op.new_order[axis])
    if is_indexing(rows) and axis == rows.ndim - 1 and operand(rows).ndim > 1:
        first, *others = indices_of(rows.owner)
        is_plain = isinstance(first, slice) or "int" in getattr(first, "dtype", "")
        if is_plain and all(each == slice(None) for each in others):
            return _source_of(operand(rows), operand(rows).ndim - 1)
    return rows, axis
