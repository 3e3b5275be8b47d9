import numpy as np
import pytest

from pymc_ggm.data.messages import Cure, argument, shell_terms, worded

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("cure", "python", "shell"),
    [
        (Cure(missing="drop"), "missing='drop'", "--missing=drop"),
        (Cure(max_effort=np.float64(2.5)), "max_effort=2.5", "--max-effort=2.5"),
        (Cure(standardize=False), "standardize=False", "--no-standardize"),
        (Cure(transpose=True, subject=...), "transpose=True, subject=", "--transpose --subject"),
        (Cure(exclude=["r=1", "a b"]), "exclude=['r=1', 'a b']", "--exclude r=1 'a b'"),
        (Cure(columns=["a", ...]), "columns=['a', ...]", "--columns a ..."),
        (Cure(delimiter=";"), "delimiter=';'", "--delimiter=';'"),
        (Cure(na_values={"q": [7, 9]}), "na_values={'q': [7, 9]}", "--na-values q=7 q=9"),
    ],
)
def test_a_cure_is_written_for_its_reader(cure, python, shell):
    with shell_terms():
        assert f"{cure}" == shell
    assert f"{cure}" == python


def test_other_advice_is_too():
    with shell_terms():
        assert (argument("max_effort"), worded("a", "b")) == ("--max-effort", "b")
    assert (argument("max_effort"), worded("a", "b")) == ("max_effort", "a")


def test_cures_combine_into_one_call():
    both = Cure(covariates=["age"], lags=1) | Cure(covariates=["site", "age"], lags=2, tau=1)
    assert dict(both) == {"covariates": ["age", "site"], "lags": 1, "tau": 1}
