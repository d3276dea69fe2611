"""`chmm-jax demo`: a simulated trial, fitted and compared with its truth."""

import tempfile
from pathlib import Path

import click
import jax
import numpy as np
import pandas as pd

from chmm_jax.cli import options, printing
from chmm_jax.cli.terminal import say
from chmm_jax.io import atomic, run_files
from chmm_jax.io.reading import read_panel
from chmm_jax.model import space
from chmm_jax.model.params import Params
from chmm_jax.model.simulation import simulate
from chmm_jax.model.structure import Model
from chmm_jax.results.summary import is_free
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings
from chmm_jax.workflow import folder

SITES, MONTHS, PATIENTS = ["nares", "throat", "skin"], [0, 1, 3, 6], 800
MODEL = Model(num_states=(2, 2, 2), num_clusters=2)
_DATA_FILE = "simulated_trial.csv"


def true_params() -> Params:
    """Most patients clear their colonisation and the rest keep it; the nares seed the other sites."""
    row = np.array([1.0, -1.0])
    intercept = np.array([[1.6, 0.1], [0.6, -1.3]])[:, None, :, None] * np.ones((1, 3, 1, 1)) * row
    coupling = np.zeros((2, 3, 3, 2, 2, 2))
    coupling[0, 1:, 0, 1, 0] = -0.6 * row
    positive = np.array([[0.6, 0.3, 0.3], [0.9, 0.7, 0.6]])
    emission = np.broadcast_to([[0.97, 0.03], [0.08, 0.92]], (2, 3, 2, 2))
    arrays = (
        np.array([0.75, 0.25]),
        np.stack([1 - positive, positive], -1),
        intercept,
        coupling,
        emission,
    )
    return Params(*arrays)  # type: ignore[arg-type]


def simulated_table(seed: int) -> pd.DataFrame:
    """Simulate four visits of each patient, and lose a tenth of the swabs."""
    swabs = simulate(
        jax.random.key(seed), MODEL, true_params(), PATIENTS, max(MONTHS) + 1
    ).observations
    visits = pd.MultiIndex.from_product(
        [range(1, PATIENTS + 1), MONTHS], names=["patient", "month"]
    )
    table = pd.DataFrame(np.asarray(swabs)[:, MONTHS].reshape(-1, 3), visits, SITES, dtype="Int8")
    return table.mask(np.random.default_rng(seed).random(table.shape) < 0.1)


@click.command()
@click.option(
    "--out", type=options.PATH, metavar="DIR", help="Keep the data and the run in this folder."
)
@options.sampling
@options.overwrite
def demo(out: Path | None, overwrite: bool, **given: object) -> None:
    """Fit a simulated trial, and print the estimates beside the truth."""
    settings = Settings.of({key: value for key, value in given.items() if value is not None})
    with tempfile.TemporaryDirectory() as scratch:
        target = out or Path(scratch)
        with folder.locked(target):
            folder.refuse_existing(target, (_DATA_FILE, *run_files.OUTPUTS), overwrite)
            atomic.write_text(target / _DATA_FILE, simulated_table(settings.seed).to_csv())
        run = Run(
            MODEL,
            read_panel(target / _DATA_FILE, id="patient", time="month", channels=SITES),
            settings,
        )
        say("A simulated trial: three body sites, four visits, two kinds of patient.")
        printing.show_run(run)
        fit = folder.fit_into(target, run, overwrite=overwrite)
    table = pd.DataFrame(fit.summary(described=True)).set_index("description")[
        ["mean", "q5", "q95"]
    ]
    table.insert(0, "truth", space.flatten(MODEL, true_params()))
    table = table[is_free(MODEL)]
    covered = table["truth"].between(table["q5"], table["q95"]).sum()
    say(f"\n{table.astype(float).round(2).rename_axis(None).to_string()}\n")
    say(f"The 90% intervals hold the truth for {covered} of {len(table)} free parameters.")
    printing.show_fit(fit)
    if out:
        say(f"\nThe run is in {out}.")
