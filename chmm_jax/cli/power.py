"""The command `power`."""

from pathlib import Path

import click

from chmm_jax.cli import options
from chmm_jax.cli.flags import PATH, Command, flag, flags_of
from chmm_jax.cli.terminal import say
from chmm_jax.options import MAIN
from chmm_jax.storage import output
from chmm_jax.workflow import folder
from chmm_jax.workflow.fitted import load
from chmm_jax.workflow.power import Options, of_fit

_FILES = ("power.csv", "trials.csv", "power.txt", "power.png")


@click.command(cls=Command)
@click.argument("run", type=PATH)
@flags_of(Options)
@flag("--out", type=PATH, metavar="DIR", help="The folder for the files.  [default: power in RUN]")
@options.overwrite(MAIN)
def power(run: Path, out: Path | None, overwrite: bool, **flags: object) -> None:
    """Show how often trials like RUN find its effect, links and subgroups, at each size."""
    from chmm_jax.report import plots  # Matplotlib is slow to load.

    fit, given = load(run), {name: value for name, value in flags.items() if value is not None}
    Options.of(fit.model, given)
    out = out or (run / "power" if run.is_dir() else run.with_name(f"{run.stem}_power"))
    output.protect_inputs([out / name for name in _FILES], [fit.panel.source.get("file")])
    output.protect_runs(out / name for name in _FILES)
    with folder.locked(out):
        folder.refuse_existing(out, _FILES, overwrite)
        say(fit.verdict.headline)
        found = of_fit(fit, True, given)
        say(f"\n{found}\n")
        output.write_csv(out / "power.csv", found.table, index=False)
        output.write_csv(out / "trials.csv", found.trials, index=False)
        output.write_text(out / "power.txt", f"{found}\n")
        with output.writing(out / "power.png") as file:
            plots.power(found).savefig(file, format="png", dpi=150)
    say(f"Wrote {', '.join(_FILES)} in {out}.")
