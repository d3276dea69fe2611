"""The progress bar."""

import contextlib
from collections.abc import Iterator

from rich import progress as bars
from rich.console import Console

from chmm_jax.inference.run import Observer, Run


@contextlib.contextmanager
def progress_bar(show: bool) -> Iterator[Observer]:
    """Yield an observer that draws on standard error, if that is a terminal or a notebook."""
    console = Console(stderr=True)
    columns = (
        "{task.description}",
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    visible = show and (console.is_terminal or console.is_jupyter)
    with bars.Progress(*columns, console=console, transient=True, disable=not visible) as bar:
        task = bar.add_task("starting", total=None)

        def observe(stage: str, run: Run) -> None:
            done, goal = (run.progress.iteration, run.progress.goal) if run.progress else (0, None)
            bar.update(task, description=stage, completed=done, total=goal)

        yield observe
