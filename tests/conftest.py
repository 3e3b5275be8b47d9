import os

import pytest
from warning_blame import raise_our_warnings

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    meaning = "also fail a test if a library warns of something that our code does"
    parser.addoption("--strict-warnings", action="store_true", help=meaning)


# Both hooks run inside those with which pytest records warnings.
@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_collection(session):
    raise_our_warnings(session.config.option.strict_warnings)
    return (yield)


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_protocol(item):
    raise_our_warnings(item.config.option.strict_warnings)
    return (yield)
