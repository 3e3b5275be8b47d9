"""Running the chains' tasks side by side, with a progress bar."""

import copy
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.util import find_spec
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from threadpoolctl import ThreadpoolController

from pymc_ggm.data.arguments import count
from pymc_ggm.data.messages import shown


class _OneBlasThread:
    """Each chain has a core of its own, and BLAS's threads would only wait for one another.

    The limit is set in every thread and process that enters, since OpenMP keeps one for each. The
    last to leave restores what the first found, so fits may overlap.
    """

    def __init__(self) -> None:
        self._lock, self._n_inside = threading.Lock(), 0
        self._libraries = cache(lambda: ThreadpoolController().select(user_api="blas"))

    def __enter__(self) -> None:
        with self._lock:
            limits = self._libraries().limit(limits=1)
            if not self._n_inside:
                self._first = limits
            self._n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._first.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


def _on_a_copy(task: Callable[..., Any], state: Any, *args: Any) -> tuple[Any, Any]:
    # The input stays whole, so a task that is lost or interrupted can be run again or dropped.
    state = copy.deepcopy(state)
    with _ONE_BLAS_THREAD:
        return state, task(state, *args)


class Workers:
    """Advances states on an executor. The outcome does not depend on which executor it is.

    ``interrupted`` tells the later stages of a job that Ctrl-C has ended an earlier one.
    ``before_tasks`` is called whenever no task is under way and more are about to start.
    """

    def __init__(self, executor: Executor, progress: Progress) -> None:
        self._executor, self._progress = executor, progress
        self._bar = progress.add_task("Warming up", total=1.0)
        self.interrupted = False
        self.before_tasks: Callable[[], None] = lambda: None

    def advance(self, task: Callable[..., Any], states: list, *args: Iterable[Any]) -> list:
        """Call ``task(state, *args)`` on a copy of each state, and give the outputs.

        Each copy takes its state's place in the list as it arrives, which frees the old one.
        """
        self.before_tasks()
        futures: list[Future] = []
        outputs = []
        try:
            for arguments in zip(states, *args, strict=False):
                futures.append(self._executor.submit(_on_a_copy, task, *arguments))
            for index, future in enumerate(futures):
                states[index], output = future.result()
                outputs.append(output)
        finally:
            for future in futures:
                future.cancel()
        return outputs

    def report(self, description: str, completed: float) -> None:
        self._progress.update(self._bar, description=description, completed=completed)


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def open_workers(cores: int | None, executor: Any, progressbar: bool) -> Iterator[Workers]:
    """Give workers on the user's executor or Dask client, or else on threads of our own.

    The kernels release the interpreter's lock, so threads use every core and start at once.
    """
    n_threads = _available_cores() if cores is None else count("cores", cores)
    with ExitStack() as stack:
        stack.enter_context(_ONE_BLAS_THREAD)
        if executor is None:
            executor = ThreadPoolExecutor(n_threads)
            stack.callback(executor.shutdown, wait=False, cancel_futures=True)
        elif hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        elif not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a concurrent.futures executor or a Dask client, got "
                f"{shown(executor)}."
            )
        console = Console(stderr=True)
        can_show = find_spec("ipywidgets") if console.is_jupyter else console.is_terminal
        progress = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
            disable=not (progressbar and can_show),
        )
        if not progress.disable:
            stack.enter_context(progress)
        yield Workers(executor, progress)
