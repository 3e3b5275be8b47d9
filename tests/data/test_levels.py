import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import pymc_ggm as ggm
from pymc_ggm.data.frames import as_frame
from pymc_ggm.data.table import prepare

pytestmark = [
    pytest.mark.quick,
    pytest.mark.filterwarnings("ignore:data has (very few|.* missing cell)"),
]

MARKS = ggm.datasets.marks()
SCALE = ("never", "rarely", "sometimes", "often", "always")
CODES = np.random.default_rng(0).integers(5, size=88)
ITEM = pd.Categorical.from_codes(CODES, SCALE, ordered=True)
FLAGS = CODES > 1


def test_ordered_categories_are_read_in_their_order():
    MARKS.assign(item=ITEM).to_stata(file := io.BytesIO(), write_index=False)
    enum = pl.Series(list(ITEM), dtype=pl.Enum(SCALE))
    for data in [
        MARKS.assign(item=ITEM),
        pd.read_stata(io.BytesIO(file.getvalue())),
        pl.DataFrame(MARKS.to_dict("list")).with_columns(item=enum),
    ]:
        table = prepare(data)
        assert table.levels == {5: SCALE}
        assert_array_equal(table.scatter, prepare(MARKS.assign(item=CODES)).scatter)


def test_gaps_and_unused_categories_keep_the_codes():
    codes = np.where(CODES == 1, -1, CODES)
    table = prepare(MARKS.assign(item=pd.Categorical.from_codes(codes, SCALE, ordered=True)))
    assert table.levels == {5: SCALE}
    assert_array_equal(table.raw[:, 5], np.where(CODES == 1, np.nan, CODES))


@pytest.mark.parametrize("levels", [(False, True), ("FALSE", "TRUE"), ("no", "Yes")])
@pytest.mark.parametrize("dtype", [None, object, "category"])
def test_answers_are_zero_and_one(levels, dtype):
    table = prepare(MARKS.assign(flag=pd.Series([levels[int(i)] for i in FLAGS], dtype=dtype)))
    assert table.levels == {5: levels}
    assert_array_equal(table.raw[:, 5], FLAGS)


def test_declared_order_of_answers_is_kept():
    flag = pd.Categorical.from_codes(FLAGS.astype(int), ["yes", "no"], ordered=True)
    assert_array_equal(prepare(MARKS.assign(flag=flag)).raw[:, 5], FLAGS)


def test_coding_of_two_unordered_categories_is_stated():
    with pytest.warns(ggm.DataWarning, match="'hand': 'left' counts as 0 and 'right' as 1"):
        table = prepare(MARKS.assign(hand=np.where(FLAGS, "right", "left")))
    assert_array_equal(table.raw[:, 5], FLAGS)


@pytest.mark.parametrize("column", [list(ITEM), ITEM.as_unordered()], ids=["text", "categorical"])
def test_unordered_categories_are_refused(column):
    with pytest.raises(ValueError, match=r"order in column 'site'.*covariates=.*group="):
        prepare(MARKS.assign(site=column))


def test_new_rows_take_the_codes_of_the_fitted_ones():
    new = pd.DataFrame({"item": pd.Categorical(["often", None, "always"], ordered=True)})
    assert_array_equal(as_frame(new, levels={"item": SCALE})["item"], [3, np.nan, 4])
    with pytest.raises(ValueError, match="'item' is categorical"):
        as_frame(new)
    with pytest.raises(ValueError, match="'item', has 'always', which is not among"):
        as_frame(new, levels={"item": SCALE[:4]})
