"""Attributes and labels in types that netCDF lacks.

format_3_types.nc holds all of those below, as release 0.3 saved them.
"""

import datetime as dt
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_ggm as ggm
from pymc_ggm.results.container import FORMAT_KEY, from_datasets, read_dataset

pytestmark = pytest.mark.quick

ATTRIBUTES = {
    "sample_dims": ["chain", "draw"],
    "one": ["chain"],
    "none": [],
    "flag": True,
    "nothing": None,
    "count": 3,
    "huge": 10**30,
    "unknown": float("nan"),
    "text": '["not", "a", "list"]',
    "unprintable": "a\0\udc80",
    "nested": {"a": (1, 2.5), 3: {None: [b"\xff", {4}]}},
    "when": dt.datetime(2024, 10, 27, 2, 30, tzinfo=ZoneInfo("Europe/Paris")),
    "stamp": pd.Timestamp("2024-01-01 00:00:00.000000001"),
    "day": dt.date(2024, 2, 29),
    "took": dt.timedelta(seconds=1.5),
    "source": Path("data") / "marks.csv",
    "vector": np.arange(3.0),
    "single": np.array([1.5]),
    "matrix": np.eye(2, dtype=bool),
    "words": np.array(["a", "bc"]),
    "numpy": [np.float32(0.1), np.True_, np.datetime64("2024-01-01"), np.str_("a")],
    "scale_factor": 2.0,
    "units": "days since 2020-01-01",
    "_FillValue": 3,
    7: "a key that is no text",
}
# What the types that JSON lacks come back as.
AS_FROM_JSON = ATTRIBUTES | {
    "nested": {"a": (1, 2.5), 3: {None: ["b'\\xff'", "{4}"]}},
    "when": "2024-10-27 02:30:00+02:00",
    "stamp": "2024-01-01 00:00:00.000000001",
    "day": "2024-02-29",
    "took": "0:00:01.500000",
    "source": str(ATTRIBUTES["source"]),
    "single": [1.5],
    "matrix": [[True, False], [False, True]],
    "words": ["a", "bc"],
    "numpy": [float(np.float32(0.1)), True, "2024-01-01", "a"],
}
DAYS = pd.date_range("2024-03-30", periods=3, unit="us")
LABELS = {
    "zone": DAYS.tz_localize("Europe/Paris"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=-3))),
    "naive": DAYS.as_unit("s"),
    "period": DAYS.to_period("D"),
    "duration": DAYS - DAYS[0],
    "date": pd.Index(DAYS.date),
    "ordered": pd.CategoricalIndex(["lo", "hi", "mid"], ["lo", "mid", "hi", "top"], ordered=True),
    "binned": pd.CategoricalIndex(pd.cut([1, 5, 9], 3)),
    "huge": pd.Index([10**20, 10**20 + 1, 3]),
    "mixed": pd.Index([1, "1", Decimal("2.50")]),
    "gaps": pd.Index(["a", None, ""], dtype=object),
    "text": pd.Index(["a", "größe", "NA"]),
    "pairs": pd.MultiIndex.from_arrays([["a", "a", "b"], DAYS.to_period()], names=["id", "day"]),
}
AS_TEXT = {"date", "ordered", "binned", "huge", "mixed", "gaps"}


def labelled(kind):
    labels = LABELS[kind]
    is_stacked = isinstance(labels, pd.MultiIndex)
    coords = xr.Coordinates.from_pandas_multiindex(labels, "row") if is_stacked else {"row": labels}
    return xr.Dataset({"x": ("row", [1.0, 2.0, 3.0])}, coords)


def holders(result):
    return [result, result["posterior"], result["posterior"]["x"], result["posterior"]["draw"]]


def with_attributes(**datasets):
    draws = xr.Dataset({"x": ("draw", np.arange(30))}, {"draw": range(30)})
    result = from_datasets({"posterior": draws, **datasets})
    for holder in holders(result):
        holder.attrs.update(ATTRIBUTES)
    return result


def assert_attributes(result, expected):
    assert result["posterior"]["x"].values.tolist() == list(range(30))
    for holder in holders(result):
        found = {key: repr(each) for key, each in holder.attrs.items() if key != FORMAT_KEY}
        assert found == {key: repr(each) for key, each in expected.items()}


def assert_labels(dataset, kind):
    found, expected = dataset.indexes["row"], labelled(kind).indexes["row"]
    if hasattr(expected, "as_unit"):
        # An older xarray reads every time in nanoseconds.
        found = found.as_unit(expected.unit)
    pd.testing.assert_index_equal(found, expected)
    assert dataset["x"].values.tolist() == [1, 2, 3]


def test_every_type_that_the_last_release_noted_comes_back():
    result = ggm.load(Path(__file__).with_name("format_3_types.nc"))
    assert_attributes(result, ATTRIBUTES)
    for kind in LABELS:
        assert_labels(read_dataset(result, kind), kind)


def test_attributes_come_back_as_from_json(tmp_path):
    result = with_attributes()
    path = ggm.save(result, tmp_path / "result.nc")
    assert_attributes(result, ATTRIBUTES)
    assert_attributes(ggm.load(path), AS_FROM_JSON)
    by_arviz = az.from_netcdf(str(path))
    assert by_arviz["posterior"].attrs["sample_dims"] == ["chain", "draw"]
    assert_attributes(ggm.load(ggm.save(by_arviz, tmp_path / "again.nc")), AS_FROM_JSON)


@pytest.mark.parametrize("kind", sorted(set(LABELS) - AS_TEXT))
def test_usual_labels_come_back_as_they_were(tmp_path, kind):
    path = ggm.save(from_datasets({"observed_data": labelled(kind)}), tmp_path / "result.nc")
    after = read_dataset(ggm.load(path), "observed_data")
    assert list(after.indexes["row"]) == list(LABELS[kind])
    assert list(map(repr, after.indexes["row"])) == list(map(repr, LABELS[kind]))
    assert az.from_netcdf(str(path))["observed_data"]["x"].values.tolist() == [1, 2, 3]


@pytest.mark.parametrize("kind", sorted(AS_TEXT))
def test_other_labels_become_text_with_a_warning(tmp_path, kind):
    with pytest.warns(UserWarning, match="'row' are saved as text"):
        path = ggm.save(from_datasets({"observed_data": labelled(kind)}), tmp_path / "result.nc")
    after = read_dataset(ggm.load(path), "observed_data")
    assert after["row"].values.tolist() == list(map(str, labelled(kind).indexes["row"]))


def test_what_another_program_changed_stays_changed(tmp_path):
    before = labelled("period").assign_attrs(flag=True)
    path = ggm.save(from_datasets({"posterior": before}), tmp_path / "result.nc")
    changed = az.from_netcdf(str(path)).isel(row=[1])
    changed["posterior"].attrs["flag"] = "no"
    changed.to_netcdf(str(tmp_path / "changed.nc"))
    after = read_dataset(ggm.load(tmp_path / "changed.nc"), "posterior")
    assert (after.attrs["flag"], list(after.indexes["row"])) == ("no", [LABELS["period"][1]])


def test_a_damaged_note_is_named(tmp_path):
    draws = xr.Dataset({"x": ("draw", [1])}, attrs={"pymc_ggm_attributes": "{"})
    from_datasets({"posterior": draws}).to_netcdf(str(tmp_path / "result.nc"))
    with pytest.raises(ValueError, match=r"result\.nc.* has a damaged note"):
        ggm.load(tmp_path / "result.nc")


def test_a_name_that_netcdf_forbids_is_named(tmp_path):
    with pytest.raises(TypeError, match="the name 7"):
        ggm.save(from_datasets({"posterior": xr.Dataset({7: 1})}), tmp_path / "result.nc")
    assert not list(tmp_path.iterdir())
