"""Latent rows on a matrix, which can be written as noise or as its product with a root.

Given the noise, strong data pin the root down, and given the product they do not. With weak data it
is the other way round. So the general step moves a matrix under both (Yu and Meng 2011).
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import NormalRV

from pymc_ggm.plugin.expressions import (
    core_op,
    indices_of,
    is_a,
    is_alias,
    is_indexing,
    lowered,
    moves_with,
    operand,
    present_value,
    reads,
    sources,
    users,
)
from pymc_ggm.plugin.forms import one_matrix, transposed
from pymc_ggm.plugin.model_reader import Block, gaussian_parameters


class Latent(NamedTuple):
    """A free variable whose rows, along an ``axis``, are either side of ``mean + noise @ root``.

    With ``is_centred`` the model's variable is the sum, and otherwise the noise.
    """

    variable: TensorVariable
    axis: int
    root: TensorVariable
    mean: TensorVariable
    is_centred: bool

    def is_standard_normal(self, model: pm.Model) -> bool:
        node = lowered(model, self.variable).owner
        given = node.op.dist_params(node) if isinstance(node.op, NormalRV) else []
        if not given or not all(isinstance(each, Constant) for each in graph_inputs(given)):
            return False
        return not present_value(given[0]).any() and bool((present_value(given[1]) == 1).all())

    def converted(self, value: Any, root: Any, mean: Any, is_back: bool, library: Any = pt) -> Any:
        """Give the other side of the variable's value, or take that back, in PyTensor or NumPy."""
        rows, is_noise = library.moveaxis(value, self.axis, -1), self.is_centred == is_back
        rows = mean + rows @ root if is_noise else (rows - mean) @ library.linalg.inv(root)
        return library.moveaxis(rows, -1, self.axis)


def latents_of(block: Block, given: Sequence[TensorVariable]) -> list[Latent]:
    """Find latent rows on a block's matrices. Missing some costs only speed.

    The ``given`` expressions must hold still when they move.
    """
    model = block.model
    free = [x for x in model.free_RVs if "float" in x.dtype and not is_a(x, PartialObservedRV)]
    free = [x for x in free if x not in block.variables and model.rvs_to_transforms[x] is None]
    found: dict[TensorVariable, Latent] = {}
    for user in (user for matrix in block.matrices for user in users(model, matrix)):
        mean, covariance = normal_parameters(model, user)
        if user in free and covariance is not None:
            found[user] = Latent(user, -1, pt.linalg.cholesky(covariance).T, mean, True)
        for _, latent in _products(model, _inputs_of(model, user)):
            if latent.variable in free and reads(model, [latent.root], block.matrices):
                found.setdefault(latent.variable, latent)

    kept: list[Latent] = []
    for latent in found.values():
        parts = [*given, *(part for each in (*kept, latent) for part in (each.root, each.mean))]
        if not moves_with(model, parts, [each.variable for each in (*kept, latent)]):
            kept.append(latent)
    return kept


def normal_parameters(model: pm.Model, user: TensorVariable) -> tuple[Any, Any]:
    """Give the mean and the covariance of normal rows. The latter is None unless they share it."""
    nu, mean, covariance = gaussian_parameters(model, user)
    return mean, one_matrix(covariance) if covariance is not None and nu is None else None


def is_unmoved(model: pm.Model, user: Any, moving: list[Any], latents: list[Latent]) -> bool:
    """Say whether a term reads the moving variables only through the latents' products."""
    inputs = _inputs_of(model, user)
    products = [
        product
        for product, own in _products(model, inputs)
        for latent in latents
        if (own.variable, own.axis, False) == (latent.variable, latent.axis, latent.is_centred)
        and equal_computations([own.root], [latent.root])
    ]
    return bool(products) and set(moving).isdisjoint(sources(model, inputs, products))


def _inputs_of(model: pm.Model, user: TensorVariable) -> list[TensorVariable]:
    plain_user = lowered(model, user)
    return plain_user.owner.inputs if plain_user in model.basic_RVs else [plain_user]


def _products(model: pm.Model, expressions: Any) -> Iterator[tuple[TensorVariable, Latent]]:
    """Find each value that is made of the rows of another, along an axis, times a square matrix."""
    for value in (x for x in sources(model, expressions) if isinstance(core_op(x), Dot)):
        left, right = value.owner.inputs
        for rows, axis, root in ((left, -1, one_matrix(right)), (right, -2, one_matrix(left))):
            if (
                root is not None
                and len({*root.type.shape} - {None}) < 2
                and rows.ndim == value.ndim
            ):
                source = _source_of(rows, axis % rows.ndim)
                root = root if axis == -1 else transposed(root)
                yield value, Latent(*source, root, pt.zeros(()), False)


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
