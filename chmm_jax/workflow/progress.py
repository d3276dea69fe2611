"""Progress on standard error: a bar on a terminal or in a notebook, and otherwise a line now and then."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from rich import progress as bars
from rich.console import Console

from chmm_jax.sampling.run import Observer, Run

_SECONDS_BETWEEN_LINES = 30.0


@contextlib.contextmanager
def progress_bar(show: bool) -> Iterator[Observer]:
    """Yield the observer that shows a run's progress."""
    with counting(show, "iteration") as update:

        def observe(stage: str, run: Run) -> None:
            done, goal = (run.progress.iteration, run.progress.goal) if run.progress else (0, None)
            update(stage, done, goal)

        yield observe


@contextlib.contextmanager
def counting(show: bool, unit: str) -> Iterator[Callable[[str, int, int | None], None]]:
    """Yield a function that shows a stage, and how many units are done of how many."""
    console = Console(stderr=True)
    columns = (
        "{task.description}",
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    can_draw = console.is_terminal or console.is_jupyter
    bar = bars.Progress(*columns, console=console, transient=True)
    task = bar.add_task("starting", total=None)

    def update(stage: str, done: int, goal: int | None) -> None:
        bar.update(task, description=stage, completed=done, total=goal)

    display = bar if can_draw else _printing_lines(bar.tasks[0], unit)
    with display if show else contextlib.nullcontext():
        yield update


@contextlib.contextmanager
def _printing_lines(task: bars.Task, unit: str) -> Iterator[None]:
    """Print from a thread, since compiling or one step of the search can take minutes."""
    has_ended, began = threading.Event(), time.monotonic()

    def print_lines() -> None:
        while not has_ended.wait(_SECONDS_BETWEEN_LINES):
            count = f", {unit} {task.completed:,.0f} of {task.total:,.0f}" if task.total else ""
            seconds = time.monotonic() - began
            print(f"After {seconds:,.0f} s: {task.description}{count}", file=sys.stderr, flush=True)

    (thread := threading.Thread(target=print_lines, daemon=True)).start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
