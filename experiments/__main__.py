"""`python -m experiments NAME|all --out DIR`."""

from pathlib import Path

import click
import filelock
import jax

import chmm_jax as cj
from experiments.support import config, runner, workers


@click.command()
@click.argument("names", nargs=-1, required=True, type=click.Choice([*runner.NAMES, "all"]))
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), required=True)
@click.option("--quick", "size", flag_value="quick", help="Small runs, to see that all works.")
@click.option("--paper", "size", flag_value="paper", help="The paper's 20,000 iterations.")
@click.option(
    "--configs",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default=config.SHIPPED,
    help="A folder of TOML files whose values replace those in configs/experiments.",
)
@click.option(
    "--workers",
    "count",
    type=click.IntRange(0),
    help="Worker processes.  [default: one for each core; none on an accelerator]",
)
@click.option("--overwrite", is_flag=True, help="Compute again what --out already holds.")
def main(
    names: tuple[str, ...],
    out: Path,
    size: str | None,
    configs: Path,
    count: int | None,
    overwrite: bool,
) -> None:
    """Run the paper's experiments. What is finished in --out is skipped."""
    if count is None:
        count = len(workers.cores()) if jax.default_backend() == "cpu" else 0
    pool = workers.pool(count) if count else None
    try:
        runner.run(runner.NAMES if "all" in names else names, out, size, configs, pool, overwrite)
    except cj.InputError as error:
        raise click.UsageError(str(error)) from error
    except filelock.Timeout:
        raise click.UsageError(f"Another run is using {out}. Choose another --out.") from None
    except OSError as error:
        raise click.UsageError(f"{error}. Check that --out can be written.") from error
    finally:
        if pool is not None:
            pool.shutdown(cancel_futures=True)


if __name__ == "__main__":
    main(prog_name="python -m experiments")
