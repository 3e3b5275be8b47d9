"""Run the manual's python blocks, commands and notebooks, and check the blocks' types.

Each page's blocks run top to bottom in a process and an empty folder of their own, and then its
commands run there. Notebooks are left as they are, and the paper's runs at reduced size, unless
--full is given. The exit status is 1 if any fails.
"""

import argparse
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[1]
PYTHON_BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ pymc-ggm (.*)", re.MULTILINE)
# As with `python -c`, workers that are spawned have no script to import again.
RUN_STDIN = "import sys; exec(compile(sys.stdin.read(), sys.argv[1], 'exec'))"


def page_source(text: str) -> str:
    """Blank all but the python blocks, so that a traceback gives the page's line numbers."""
    lines: list[str] = []
    for block in PYTHON_BLOCK.finditer(text):
        lines += [""] * (text.count("\n", 0, block.start(2)) - len(lines))
        lines += [line.removeprefix(block[1]) for line in block[2].splitlines()]
    return "\n".join(lines)


def run_page(path: Path, folder: str) -> str | None:
    """Give the error, if there is one."""
    text = path.read_text(encoding="utf-8")
    runs = [(["-c", RUN_STDIN, str(path)], page_source(text))]
    runs += [(["-m", "pymc_ggm", *shlex.split(line)], "") for line in COMMAND.findall(text)]
    for arguments, source in runs:
        finished = subprocess.run(
            [sys.executable, *arguments],
            input=source,
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
            capture_output=True,
            encoding="utf-8",
        )
        if finished.returncode:
            return f"{finished.stderr}\nExit status {finished.returncode}."
    return None


def check_types(pages: list[Path], folder: str) -> str | None:
    """Give what mypy refuses in the pages' blocks, as a user's own run of it would."""
    for page in pages:
        name = f"page_{page.stem.replace('-', '_')}.py"
        Path(folder, name).write_text(page_source(page.read_text("utf-8")), encoding="utf-8")
    lenient = ["--allow-redefinition", "--allow-untyped-defs"]
    command = [sys.executable, "-m", "mypy", *lenient, folder]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    return finished.stdout + finished.stderr if finished.returncode else None


def run_notebook(path: Path, folder: str, full: bool) -> str | None:
    """Give the error, if there is one. At full size, store the outputs."""
    notebook = nbformat.read(path, as_version=4)
    environment = os.environ | {"PYMC_GGM_QUICK": "0" if full else "1"}
    environment.pop("MPLBACKEND", None)  # the kernel's own backend puts the plots in the outputs
    sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
    client = NotebookClient(
        notebook,
        config=Config({"KernelManager": sockets}),
        record_timing=False,
        store_widget_state=False,
    )
    try:
        client.execute(cwd=folder, env=environment)
    except (CellExecutionError, DeadKernelError) as error:
        return str(error)
    if full:
        text = nbformat.writes(notebook)
        for local in (str(ROOT), sys.prefix, "ipykernel_"):
            if (position := text.find(local)) >= 0:
                return f"An output shows a local path: {text[position : position + 300]}"
        path.write_text(text + "\n", encoding="utf-8")
    return None


def children_cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="pages or notebooks (default: all)")
    parser.add_argument(
        "--full", action="store_true", help="run notebooks at full size and store their outputs"
    )
    arguments = parser.parse_args()
    everything = [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("notebooks/*.ipynb")),
    ]
    paths = arguments.files or everything
    with tempfile.TemporaryDirectory() as folder:
        pages = [path for path in paths if path.suffix == ".md"]
        if failed := bool(error := pages and check_types(pages, folder)):
            print(error, file=sys.stderr)
    for path in paths:
        before = children_cpu_seconds()
        with tempfile.TemporaryDirectory() as folder:
            if path.suffix == ".ipynb":
                error = run_notebook(path, folder, arguments.full)
            else:
                error = run_page(path.resolve(), folder)
        seconds = children_cpu_seconds() - before
        print(f"{'FAILED' if error else 'ok':6} {path.name} ({seconds:.0f} CPU s)", flush=True)
        if error:
            print(error, file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
