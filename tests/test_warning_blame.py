"""Which warnings fail a test, tried on two small libraries of which one uses the other."""

import warnings

import numpy as np
import pytest
from warning_blame import raise_our_warnings

import pymc_ggm as ggm

LOWER = """
import warnings
def complain(category, stacklevel):
    warnings.warn("no", category, stacklevel=stacklevel)
def use_itself(category, stacklevel):
    complain(category, stacklevel)
"""
UPPER = """
def use_lower(category, stacklevel):
    lower["complain"](category, stacklevel)
def use_compiled_code():
    return compile("1 is 1", __file__, "eval"), (1).__class__(Odd())
class Odd:
    def __int__(self):
        return True
"""


@pytest.fixture
def library(tmp_path):
    def imported(name, source, **names):
        names |= {"__name__": name, "__file__": str(tmp_path / f"{name}.py")}
        exec(compile(source, names["__file__"], "exec"), names)
        return names

    return imported


@pytest.fixture
def reported():
    """Catch what would reach pytest's summary, and judge warnings as the strict lane of CI does."""
    with warnings.catch_warnings(record=True) as found:
        raise_our_warnings(is_strict=True)
        yield found


@pytest.mark.parametrize(
    ("function", "category", "stacklevel", "fails"),
    [
        ("complain", DeprecationWarning, 2, True),
        ("complain", FutureWarning, 1, True),
        ("complain", UserWarning, 1, True),
        ("use_itself", DeprecationWarning, 1, False),
        ("use_itself", FutureWarning, 2, False),
        ("use_itself", FutureWarning, 3, True),
        ("use_itself", RuntimeWarning, 2, True),
        ("use_lower", DeprecationWarning, 1, False),
        ("use_lower", DeprecationWarning, 2, False),
        ("use_lower", UserWarning, 2, False),
        ("use_lower", DeprecationWarning, 3, True),
        ("use_lower", ggm.DataWarning, 2, True),
    ],
)
def test_only_our_own_doing_fails(library, reported, function, category, stacklevel, fails):
    lower = library("lower", LOWER)
    call = (lower | library("upper", UPPER, lower=lower))[function]
    if fails:
        with pytest.raises(category):
            call(category, stacklevel)
    else:
        call(category, stacklevel)
        assert [each.category for each in reported] == [category]


def test_what_python_says_of_a_library_is_only_reported(library, reported):
    library("upper", UPPER)["use_compiled_code"]()
    library("noisy", "import warnings; warnings.warn('news')")
    assert [each.category for each in reported] == [SyntaxWarning, DeprecationWarning, UserWarning]


def test_in_a_users_run_only_the_packages_own_warnings_fail(library):
    complain = library("lower", LOWER)["complain"]
    with warnings.catch_warnings(record=True) as found:
        raise_our_warnings(is_strict=False)
        complain(DeprecationWarning, 2)
        with pytest.raises(ggm.DataWarning):
            complain(ggm.DataWarning, 2)
    assert [each.category for each in found] == [DeprecationWarning]


def test_our_bad_values_fail_deep_inside_numpy(reported):
    with pytest.raises(RuntimeWarning):
        np.mean([])


def test_a_warning_beside_the_expected_one_is_judged_too(library, reported):
    lower = library("lower", LOWER)
    with pytest.warns(UserWarning, match="expected"):
        warnings.warn("expected", stacklevel=1)
        lower["use_itself"](DeprecationWarning, 2)
    assert len(reported) == 1
    with pytest.raises(DeprecationWarning), pytest.warns(UserWarning, match="expected"):
        warnings.warn("expected", stacklevel=1)
        lower["complain"](DeprecationWarning, 2)
