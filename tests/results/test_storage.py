"""The result's layout: through netCDF and back, and in ArviZ's hands."""

import dataclasses
import os
import subprocess
import sys
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from known_results import adjacency, exact_result, result_of

import pymc_ggm as ggm
from pymc_ggm.results.container import FORMAT_KEY, dataset_names, from_datasets, read_dataset
from pymc_ggm.results.groups import build_networks, read_networks
from pymc_ggm.results.layout import build_result, read_fit
from pymc_ggm.rows import kinds

MARKS = ggm.datasets.marks()
STATE = {
    "stream": np.array([2**64 - 1, 2**63 + 1], np.uint64),
    "ladder": np.array([[1.0, np.nan, -np.inf, 5e-324]]),
    "tempered": np.array([True, False]),
    "moves": np.array(7),
    "nothing": np.zeros((2, 0), np.int32),
}


def assert_same(first, second):
    assert sorted(dataset_names(first)) == sorted(dataset_names(second))
    for name in dataset_names(first):
        xr.testing.assert_identical(read_dataset(first, name), read_dataset(second, name))


def as_plain(value):
    if isinstance(value, list):
        return [as_plain(each) for each in value]
    if dataclasses.is_dataclass(value):
        return {key: as_plain(each) for key, each in dataclasses.asdict(value).items()}
    return value.to_dict() if isinstance(value, xr.Dataset) else value


@pytest.fixture
def small():
    return from_datasets(
        {"posterior": xr.Dataset({"x": ("draw", np.arange(30))}, {"draw": range(30)})}
    )


@pytest.mark.parametrize("dense", [True, False])
def test_everything_comes_back_from_a_file(tmp_path, dense):
    data = MARKS.astype(float).mask(np.eye(88, 5, dtype=bool))
    parts = {
        "saem": xr.Dataset({"tau": ("iteration", [1.0, 2.0])}, attrs={"settled": True}),
        "imputed": (np.array([1]), np.ones((2, 1, 5), np.float32)),
        "sampler_state": STATE,
        "settings": {"seed": 2**100, "interrupted": False, "moves": None, "step": "auto"},
    }
    result = result_of(
        np.tile(adjacency(5, (0, 1), (3, 4)), (2, 3, 1, 1)),
        data,
        dense=dense,
        parts=parts,
        prepared={"transform": "normal_scores"},
        r=np.full((5, 5), 0.2),
        required=[(0, 1)],
        max_clique=3,
    )
    loaded = ggm.load(ggm.save(result, tmp_path / "result.nc"))
    assert type(loaded) is type(result)
    assert_same(loaded, result)
    before, after = read_fit(result), read_fit(loaded)
    for name, value in vars(before).items():
        np.testing.assert_equal(as_plain(getattr(after, name)), as_plain(value))
    assert after.settings == parts["settings"]
    for name, array in STATE.items():
        found = after.sampler_state[name]
        assert (found.dtype, found.shape) == (array.dtype, array.shape)
        assert found.tobytes() == array.tobytes()
    assert_same(build_result(after), result)


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ([30, 10, 20], [30, 10, 20]),
        ([1, "größe/m", 2.5], ["1", "größe/m", "2.5"]),
    ],
)
def test_names_and_summaries_survive_either_reader_and_writer(tmp_path, columns, names):
    result = exact_result(MARKS.iloc[:, :3].set_axis(columns, axis=1), draws=30)
    result.to_netcdf(str(tmp_path / "plain.nc"))
    ggm.save(result, tmp_path / "ours.nc")
    for loaded in (ggm.load(tmp_path / "plain.nc"), az.from_netcdf(str(tmp_path / "ours.nc"))):
        assert list(ggm.edge_probabilities(loaded).index) == names
        pd.testing.assert_frame_equal(ggm.edge_summary(loaded), ggm.edge_summary(result))


@pytest.mark.quick
def test_a_file_is_replaced_only_when_asked(tmp_path, small):
    path = ggm.save(small, tmp_path / "result.nc")
    shorter = ggm.load(path).sel(draw=slice(0, 4))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ggm.save(shorter, path)
    assert ggm.load(path)["posterior"].sizes["draw"] == 30
    ggm.save(shorter, path, overwrite=True)
    assert ggm.load(path)["posterior"].sizes["draw"] == 5
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.quick
def test_an_interrupted_save_leaves_the_old_file_alone(tmp_path, small, monkeypatch):
    def interrupted(descriptor):
        raise KeyboardInterrupt

    path = ggm.save(small, tmp_path / "result.nc")
    monkeypatch.setattr(os, "fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ggm.save(small, path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert ggm.load(path)["posterior"].sizes["draw"] == 30


@pytest.mark.quick
def test_a_file_that_appears_during_the_save_is_kept(tmp_path, small, monkeypatch):
    def overtaken(descriptor):
        path.write_text("theirs")

    path = tmp_path / "result.nc"
    monkeypatch.setattr(os, "fsync", overtaken)
    with pytest.raises(FileExistsError):
        ggm.save(small, path)
    assert path.read_text() == "theirs"


SAVE_UNDER_A_LIMIT = """
import errno, resource, sys
import numpy as np, xarray as xr
import pymc_ggm as ggm

draws = np.random.default_rng(0).normal(size=100_000)
result = xr.DataTree.from_dict({"posterior": xr.Dataset({"x": ("draw", draws.copy())})})
ggm.save(result, sys.argv[1] + ".whole").unlink()
_, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
for limit in (0, 3000, 700_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, hard))
    try:
        ggm.save(result, sys.argv[1], overwrite=True)
    except OSError as error:
        print(errno.errorcode[error.errno], error.filename == sys.argv[1])
print((result["posterior"]["x"].values == draws).all())
"""


@pytest.mark.skipif(os.name != "posix", reason="Only POSIX limits the size of a file.")
def test_a_write_that_fails_harms_neither_the_process_nor_the_old_file(tmp_path, small):
    path = ggm.save(small, tmp_path / "result.nc")
    before = path.read_bytes()
    command = [sys.executable, "-c", SAVE_UNDER_A_LIMIT, str(path)]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (0, "EFBIG True\n" * 3 + "True\n"), ended.stderr
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning", "ignore::pymc_ggm.ConvergenceWarning")
@pytest.mark.parametrize("name", ["1", "2_copula", "3_groups"])
def test_a_result_without_its_rows_is_read_saved_and_loaded(tmp_path, name):
    whole = ggm.load(Path(__file__).with_name(f"format_{name}.nc"))
    kept = [each for each in dataset_names(whole) if not each.startswith("observed_data")]
    assert len(kept) < len(dataset_names(whole))
    stripped = from_datasets({each: read_dataset(whole, each) for each in kept})
    loaded = ggm.load(ggm.save(stripped, tmp_path / "shared.nc"))
    assert_same(loaded, stripped)
    pd.testing.assert_frame_equal(ggm.edge_probabilities(loaded), ggm.edge_probabilities(whole))


@pytest.mark.quick
@pytest.mark.parametrize("name", ["1", "2_rows", "2_copula", "2_groups", "3_subjects", "3_factors"])
def test_an_older_result_moves_to_the_present_format_whole(name):
    before = read_networks(ggm.load(Path(__file__).with_name(f"format_{name}.nc")))
    moved = build_networks(before)
    assert moved["posterior"].attrs[FORMAT_KEY] == 4 and "rows" not in moved["constant_data"]
    for one, two in zip(before.fits.values(), read_networks(moved).fits.values(), strict=True):
        for part in ("table", "traces", "sampler_state"):
            np.testing.assert_equal(as_plain(getattr(two, part)), as_plain(getattr(one, part)))


@pytest.mark.quick
def test_a_damaged_file_is_refused_wherever_the_damage_lies(tmp_path, small):
    whole = ggm.save(small, tmp_path / "result.nc").read_bytes()
    for start in [*range(0, len(whole) - 512, 256), len(whole) - 512]:
        damaged = whole[:start] + bytes(512) + whole[start + 512 :]
        if damaged != whole:
            (tmp_path / "bad.nc").write_bytes(damaged)
            with pytest.raises(ValueError, match="damaged"):
                ggm.load(tmp_path / "bad.nc")


def test_a_file_that_another_program_adds_to_is_not_called_damaged(tmp_path, small):
    path = ggm.save(small, tmp_path / "result.nc")
    xr.Dataset(attrs={"note": 1}).to_netcdf(path, "a", group="posterior", engine="h5netcdf")
    assert ggm.load(path)["posterior"].attrs["note"] == 1


@pytest.mark.quick
@pytest.mark.parametrize("year", ["1659", "2020", "2500"])
def test_dates_of_any_age_and_with_units_come_back(tmp_path, year):
    days = np.datetime64(year, "s") + np.arange(3) * np.timedelta64(1, "D")
    dated = xr.Dataset({"x": ("day", [1, 2, 3])}, {"day": ("day", days, {"units": "days"})})
    loaded = ggm.load(ggm.save(from_datasets({"posterior": dated}), tmp_path / "result.nc"))
    np.testing.assert_array_equal(loaded["posterior"]["day"].values, days)
    assert loaded["posterior"]["day"].attrs == {"units": "days"}


@pytest.mark.quick
def test_the_format_does_not_depend_on_the_names_of_classes(monkeypatch):
    result = ggm.load(Path(__file__).with_name("format_2_rows.nc"))
    before = build_result(read_fit(result))
    renamed = [type(f"Renamed{each.__name__}", (each,), {}) for each in kinds.LAYERS]
    monkeypatch.setattr(kinds, "LAYERS", renamed)
    assert read_fit(result).traces[0].parameters
    assert_same(build_result(read_fit(result)), before)
    assert_same(build_result(read_fit(before)), before)
    before["constant_data"].attrs["row_variables"] = '["gain"]'
    with pytest.raises(ValueError, match="'gain', which no layer here declares"):
        read_fit(before)


@pytest.mark.parametrize("by_a_release", [False, True])
def test_arviz_takes_a_loaded_result_of_pymc(tmp_path, by_a_release):
    import matplotlib.pyplot as plt

    draws = np.random.default_rng(0).normal(size=(2, 50))
    posterior = xr.Dataset({"mu": (("chain", "draw"), draws)}, {"chain": [0, 1], "draw": range(50)})
    path = tmp_path / "result.nc"
    if by_a_release:
        posterior.attrs["sample_dims"] = '["chain", "draw"]'
        posterior.to_netcdf(path, group="posterior", engine="h5netcdf")
    else:
        posterior.attrs["sample_dims"] = ["chain", "draw"]
        ggm.save(from_datasets({"posterior": posterior}), path)
    loaded = ggm.load(path)
    np.testing.assert_array_equal(az.extract(loaded, var_names="mu"), draws.ravel())
    az.plot_forest(loaded)
    assert plt.gcf().axes
    plt.close("all")


def test_a_later_format_is_refused(tmp_path):
    small = exact_result(MARKS.iloc[:, :3], draws=30)
    small["constant_data"].attrs[FORMAT_KEY] = 99
    small.to_netcdf(str(tmp_path / "later.nc"))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        ggm.load(tmp_path / "later.nc")
    with pytest.raises(ValueError, match="format 99"):
        ggm.edge_probabilities(small)


@pytest.mark.quick
def test_bad_paths_and_files_are_named(tmp_path, small):
    with pytest.raises(FileNotFoundError, match="folder"):
        ggm.save(small, tmp_path / "absent" / "result.nc")
    with pytest.raises(IsADirectoryError):
        ggm.save(small, tmp_path, overwrite=True)
    with pytest.raises(FileNotFoundError):
        ggm.load(tmp_path / "absent.nc")
    whole = ggm.save(small, tmp_path / "result.nc").read_bytes()
    for content in (b"a,b\n1,2\n", whole[: len(whole) // 2]):
        (tmp_path / "bad.nc").write_bytes(content)
        with pytest.raises(ValueError, match=r"bad\.nc.* is not a netCDF file"):
            ggm.load(tmp_path / "bad.nc")


def test_arviz_summarises_and_plots_a_result():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    result = exact_result(MARKS.iloc[::4, :3], draws=200)
    # The diagonal is constant, so ArviZ divides by its variance of 0.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        summary, r_hat, ess = az.summary(result), az.rhat(result), az.ess(result)
    expected = ggm.edge_probabilities(result).loc["mechanics", "algebra"]
    found = float(summary.loc["graph[mechanics, algebra]", "mean"])
    assert found == pytest.approx(expected, abs=0.01)
    assert float(r_hat["n_edges"]) < 1.05
    assert float(ess["n_edges"]) > 200
    az.plot_trace(result, var_names=["n_edges"])
    assert any(len(line.get_xdata()) == 200 for ax in plt.gcf().axes for line in ax.lines)
    plt.close("all")
