"""`chmm-jax demo`: a simulated trial of a drug against colonisation, fitted and compared with its truth."""

import tempfile
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import click
import jax
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import logit

from chmm_jax.cli import options
from chmm_jax.cli.flags import PATH, Command, flag, flags_of
from chmm_jax.cli.terminal import say
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.models import Model
from chmm_jax.model.params import Params
from chmm_jax.options import MAIN
from chmm_jax.panel.simulating import simulate
from chmm_jax.results import effect, quantities
from chmm_jax.results.answers import effects, subgroups, treatment
from chmm_jax.results.intervals import Sample
from chmm_jax.results.wording import number, percent
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings
from chmm_jax.storage import output
from chmm_jax.tables.reading import read_panel
from chmm_jax.workflow import folder
from chmm_jax.workflow.fitted import Fit
from chmm_jax.workflow.fitting import complete

SITES = ["nares", "throat", "skin"]
RESULTS = ("negative", "positive")
ARMS = ("placebo", "drug")
SUBGROUPS = ("brief carriers", "lasting carriers")
PATIENTS = 1000
VISITS = 7
MODEL = Model(
    num_states=(2, 2, 2),
    num_clusters=len(SUBGROUPS),
    shared_emission=True,
    transition_covariates=[Covariate("arm", levels=ARMS)],
    treatment="arm",
)
_DATA_FILE = "simulated_trial.csv"


def _on_moves(colonising: np.ndarray, clearing: np.ndarray) -> np.ndarray:
    """Turn the log odds of the two moves into coefficients [..., from_state, to_state]."""
    toward_positive = np.stack(np.broadcast_arrays(colonising, -clearing), -1)
    return toward_positive[..., None] * np.array([-0.5, 0.5])


def true_params() -> Params:
    """The subgroups differ in how long colonisation lasts and in how it spreads. The drug clears it."""
    # These are [subgroup, site], and the chances of the moves are for a month on placebo.
    at_entry = np.array([[0.45, 0.2, 0.2], [0.85, 0.75, 0.7]])
    colonising = np.array([[0.2, 0.06, 0.06], [0.4, 0.3, 0.15]])
    clearing = np.array([[0.45, 0.5, 0.55], [0.08, 0.15, 0.15]])
    drug_odds_ratio = np.array([[3.0, 2.5, 2.0], [4.0, 2.5, 2.0]])
    link_odds_ratio = np.ones((2, 3, 3, 2))  # [subgroup, site, source, the source's state]
    link_odds_ratio[0, 1, 0, 1], link_odds_ratio[0, 2, 0, 1], link_odds_ratio[1, 2, 1, 1] = 8, 6, 9
    sensitivity, specificity = np.array([0.95, 0.92, 0.9]), np.array([0.98, 0.97, 0.97])
    positive = np.array([np.stack([1 - specificity, sensitivity], -1)] * 2)
    unchanged = np.zeros(1)
    arrays = {
        "weights": np.array([0.6, 0.4]),
        "initial": np.stack([1 - at_entry, at_entry], -1),
        "intercept": _on_moves(logit(colonising), logit(clearing)),
        "coupling": _on_moves(np.log(link_odds_ratio), unchanged),
        "emission": np.stack([1 - positive, positive], -1),
        "transition_effect": _on_moves(unchanged, np.log(drug_odds_ratio))[:, None],
    }
    return Params(**arrays)  # type: ignore[arg-type]


def simulated(seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a row for each monthly visit, with a tenth of the swabs lost; and each patient's subgroup."""
    arm = np.resize(ARMS, PATIENTS)
    trial = simulate(
        jax.random.key(seed), MODEL, true_params(), PATIENTS, VISITS, covariates={"arm": arm}
    )
    visits = pd.MultiIndex.from_product(
        [range(1, PATIENTS + 1), range(VISITS)], names=["patient", "month"]
    )
    swabs = np.take(RESULTS, np.asarray(trial.observations)).reshape(len(visits), -1)
    is_lost = np.random.default_rng(seed).random(swabs.shape) < 0.1
    table = pd.DataFrame(swabs, visits, SITES).mask(is_lost).assign(arm=arm.repeat(VISITS))
    return table, np.asarray(trial.labels)


def _matched(fit: Fit, labels: np.ndarray) -> np.ndarray:
    """Return the true subgroup of each cluster, such that they share the most patients."""
    probabilities = fit.individuals["cluster_probability"].values
    true_members = np.eye(len(SUBGROUPS))[labels[np.array(fit.panel.ids, int) - 1]]
    return linear_sum_assignment(probabilities.T @ true_members, maximize=True)[1]


def _beside_truth(fit: Fit, labels: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the quantities and the treatment's contrasts, each with its value at the true parameters."""
    order = _matched(fit, labels)
    truth = Sample(jax.tree.map(lambda x: x[None, order], true_params()))
    true = quantities.drawn(fit.model, fit.panel, truth).summarised()
    true_effect = effect.drawn(fit.model, fit.panel, truth, "arm", None, None, 0).summarised()
    table = true.assign(
        truth=true["median"],
        subgroup=np.take(SUBGROUPS, order[true["cluster"]]),
        clear=effects.of_coupling(fit)["clear"].reindex(true.index, fill_value=False),
        **fit.quantities()[["lower", "median", "upper"]],
    )
    return table, treatment.graded(fit).sort_index().assign(truth=true_effect["median"])


def _line(name: str, truth: str, estimate: str, interval: str, remark: str = "") -> str:
    return f"{name:<56}{truth:>7}{estimate:>10}   {interval:<16}{remark}".rstrip()


class _Estimate(NamedTuple):
    """A row of the comparison. Only a claim can be found or missed."""

    name: str
    row: pd.Series
    spell: Callable[[float], str]
    is_found: bool | None = None

    def __str__(self) -> str:
        truth, median, lower, upper = map(
            self.spell, self.row[["truth", "median", "lower", "upper"]]
        )
        remark = "" if self.is_found is None else "found" if self.is_found else "missed"
        return _line(f"  {self.name}", truth, median, f"{lower} to {upper}", remark)


def _of_subgroups(table: pd.DataFrame, clusters: list[int]) -> Iterator[str | _Estimate]:
    yield "Subgroups: the fit is asked for two, and not told who is in which"
    moves = table.query("quantity == 'transition_probability' and process == 'nares'")
    clearing = moves.query("state == 'positive' and to_state == 'negative'").set_index("cluster")
    for _, row in table.query("quantity == 'cluster_size'").iterrows():
        is_found = len(clusters) > 1 and row["cluster"] in clusters
        yield _Estimate(f"{row['subgroup']}: share of the patients", row, percent, is_found)
        own = clearing.loc[row["cluster"]]
        yield _Estimate("  chance that the nares clear in a month, on placebo", own, percent)


def _of_links(table: pd.DataFrame) -> Iterator[str | _Estimate]:
    yield "Links: the odds ratio of becoming colonised, if another site is"
    ratios = table.query("quantity == 'coupling_odds_ratio'")
    is_absent = np.isclose(ratios["truth"], 1)
    for _, row in ratios[~is_absent].iterrows():
        name = f"from {row['source']} to {row['process']}, in {row['subgroup']}"
        yield _Estimate(name, row, number, row["clear"] and row["median"] > 1)
    wrong = ratios["clear"][is_absent].sum()
    yield f"  wrongly claimed: {wrong} of the {is_absent.sum()} odds ratios that are truly 1"


def _of_swabs(table: pd.DataFrame) -> Iterator[str | _Estimate]:
    yield "Swabs: their accuracy, with no gold standard"
    for _, row in table.query("cluster == 0 and channel != ''").iterrows():
        yield _Estimate(f"{row['channel']}: {row['quantity']}", row, "{:.1%}".format)


def _of_drug(contrasts: pd.DataFrame) -> Iterator[str | _Estimate]:
    yield f"The drug's effect on positive swabs in months 1 to {VISITS - 1}, in percentage points"
    for _, row in contrasts.iterrows():
        is_found = row["clear"] and row["median"] * row["truth"] > 0
        yield _Estimate(row["channel"], row, lambda x: f"{100 * x:+.1f}", is_found)


def _comparison(fit: Fit, labels: np.ndarray) -> str:
    """Set the estimates beside the truth. One is found if it is clear by the rules of the answers."""
    table, contrasts = _beside_truth(fit, labels)
    lines = [
        _line("", "truth", "estimate", f"{100 * fit.interval:g}% interval"),
        *_of_subgroups(table, subgroups.distinct(fit)),
        *_of_links(table),
        *_of_swabs(table),
        *_of_drug(contrasts),
    ]
    rows = [line.row for line in lines if isinstance(line, _Estimate)]
    held = sum(row["lower"] <= row["truth"] <= row["upper"] for row in rows)
    coverage = (
        f"{held} of these {len(rows)} intervals hold the truth. Over many trials, about "
        f"{100 * fit.interval:g}% should."
    )
    return "\n".join(map(str, [*lines, "", coverage]))


@click.command(cls=Command)
@flag("--out", type=PATH, metavar="DIR", help="Keep the data and the run in this folder.")
@flags_of(Settings)
@options.overwrite(MAIN)
def demo(out: Path | None, overwrite: bool, **given: object) -> None:
    """Fit a simulated trial, and print its subgroups, links and treatment effect beside the truth."""
    settings = Settings.of({key: value for key, value in given.items() if value is not None})
    table, labels = simulated(settings.seed)
    with tempfile.TemporaryDirectory() as scratch:
        target = out or Path(scratch)
        with folder.locked(target):
            names = output.outputs(has_causes=False, has_treatment=True)
            folder.refuse_existing(target, (_DATA_FILE, *names), overwrite)
            output.write_text(target / _DATA_FILE, table.to_csv())
        panel = read_panel(
            target / _DATA_FILE, id="patient", time="month", channels=SITES, covariates=["arm"]
        )
    run = Run(MODEL, panel, settings)
    say(
        f"A simulated trial: {PATIENTS:,} patients get a drug or a placebo, and have {len(SITES)} "
        f"body sites swabbed at\n{VISITS} monthly visits. Swabs err, and a tenth are lost."
    )
    fit = folder.fit_into(out, run, overwrite=overwrite) if out else complete(run, True)
    say(f"{textwrap.fill(fit.verdict.headline, 100)}\n\n{_comparison(fit, labels)}")
    say(
        f"The report is {out / output.REPORT}."
        if out
        else "To keep the data and a report, add --out DIR."
    )
