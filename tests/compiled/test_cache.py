"""Compiled code on disk, tried on a small copy of the package in processes of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import pymc_ggm
from pymc_ggm.compiled.jit import working_compiler

CALLER = """
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.middle import middle

@compiled()
def outer(x):
    return middle(x)
"""
MIDDLE = "from pymc_ggm.callee import inner as middle\n"
CALLEE = """
from pymc_ggm.compiled.jit import inlined

@inlined
def inner(x):
    return x + {}
"""
# With reassociation the large terms cancel first, and x survives.
CANCELLING = """
from pymc_ggm.compiled.jit import compiled

@compiled()
def inner(x):
    return (x + 1e17) - 1e17
"""
REPORT = "from pymc_ggm.caller import outer; print(outer({}), len(outer.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    root = tmp_path / "pymc_ggm"
    source = Path(pymc_ggm.__file__).parent / "compiled"
    shutil.copytree(source, root / "compiled", ignore=shutil.ignore_patterns("__pycache__"))
    files = {"__init__": "", "caller": CALLER, "middle": MIDDLE, "callee": CALLEE.format(1)}
    for name, text in files.items():
        (root / f"{name}.py").write_text(text)
    return root


def start(package, argument, first="", **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    return subprocess.Popen(
        [sys.executable, "-c", first + REPORT.format(argument)],
        cwd=package.parent,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def answer(process):
    return process.communicate()[0].split()


def test_a_change_two_imports_away_is_noticed(package):
    assert answer(start(package, 1)) == ["2", "0"]
    (package / "unrelated.py").write_text("x = 1")
    assert answer(start(package, 1)) == ["2", "1"]
    (package / "callee.py").write_text(CALLEE.format(100))
    assert answer(start(package, 1)) == ["101", "0"]


def test_a_callee_inherits_no_arithmetic_from_the_caller_that_compiles_it_first(package):
    (package / "callee.py").write_text(CANCELLING)
    (package / "caller.py").write_text(CALLER.replace("compiled()", "compiled(fastmath=True)"))
    assert answer(start(package, 0.5)) == ["0.0", "0"]


def test_damaged_files_are_rebuilt(package):
    assert answer(start(package, 1)) == ["2", "0"]
    (kernel,), (index,) = package.rglob("*.nbc"), package.rglob("*.nbi")
    whole = kernel.read_bytes()
    for file, left in [(kernel, whole[:300] + bytes(4096) + whole[4396:]), (index, b"\x80")]:
        file.write_bytes(left)
        assert answer(start(package, 1)) == ["2", "0"]
    assert answer(start(package, 1)) == ["2", "1"]


@pytest.mark.skipif(os.name != "posix", reason="Only POSIX limits the size of a file.")
def test_a_kernel_that_cannot_be_written_still_runs(package):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); "
    assert answer(start(package, 1, limit, PYTHONDONTWRITEBYTECODE="1")) == ["2", "0"]
    assert not list(package.rglob("*.nbc"))


def test_other_code_keeps_the_cache_that_numba_gives_it():
    assert "pymc_ggm" not in numba.config.CACHE_LOCATOR_CLASSES


def test_with_nowhere_to_write_it_runs_and_says_so(package):
    # Files where folders should be stop even a superuser.
    blocked = package / "__pycache__"
    blocked.write_text("")
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(blocked))
    output, errors = start(package, 1, **places).communicate()
    assert output.split() == ["2", "0"]
    assert "cannot keep its compiled kernels" in errors and "NUMBA_CACHE_DIR" in errors


def test_with_a_numba_whose_libraries_have_changed_the_usual_compiler_is_used(package):
    assert working_compiler().__name__ == "FragmentCompiler"
    first = (
        "import numba; from numba.core import codegen; codegen.JITCodeLibrary = object; "
        "from pymc_ggm.compiled import jit; print(jit.working_compiler().__name__); "
    )
    assert answer(start(package, 1, first)) == ["Compiler", "2", "0"]
