"""The tables by arm against pandas, the paragraph of methods, and the report as files."""

import dataclasses
import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import chmm_jax as cj
from chmm_jax.cli.main import main
from chmm_jax.panel.arms import arms_of
from chmm_jax.report import blocks, page, sections, treatment
from chmm_jax.results import effect

STORED = Path(__file__).parents[1] / "storage" / "stored" / "version_5" / "finished"
ARMS, COUNT = ("placebo", "low", "high"), 90


@pytest.fixture(scope="module")
def fit():
    stored = cj.load(STORED)
    return dataclasses.replace(stored, model=dataclasses.replace(stored.model, treatment="arm"))


def trial(seed, is_staggered):
    """Simulate five monthly visits, of which some are missed. Some individuals leave, and some die."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "id": np.arange(COUNT),
            "arm": rng.choice(ARMS, COUNT),
            "weight": rng.normal(70, 9, COUNT),
            "entry": rng.integers(0, 4, COUNT) * is_staggered,
            "last": rng.choice(5, COUNT, p=[0.1, 0.1, 0.1, 0.1, 0.6]),
        }
    )
    people["dies"] = (people["last"] < 4) & (rng.random(COUNT) < 0.5)
    people["span"] = people["last"] + 0.5 * people["dies"]
    visits = people.merge(pd.DataFrame({"since": range(5)}), how="cross").query("since <= last")
    is_missed = (rng.random(len(visits)) < 0.2) & visits["since"].between(1, visits["last"] - 1)
    visits = visits[~is_missed]
    return people, visits.assign(
        month=visits["entry"] + visits["since"],
        end=visits["entry"] + visits["span"],
        cause=np.where(visits["dies"], "death", "censored"),
        score=rng.normal(20, 5, len(visits)),
        cough=rng.choice(["no", "yes"], len(visits)),
    )


def read(visits, has_deaths, is_continuous):
    ends = {"end_time": "end", "end_cause": "cause"} if has_deaths else {}
    panel = cj.read_panel(
        visits,
        id="id",
        time="month",
        channels=["score", "cough"],
        families={"score": "gaussian"},
        covariates=["arm", "weight"],
        step=1,
        continuous_time=is_continuous,
        **ends,
    )
    model = cj.Model(
        (2, 2), transition_covariates=[cj.Covariate("arm", levels=ARMS)], treatment="arm"
    )
    return model, panel


def kaplan_meier(people, time):
    deaths = people[people["dies"] & (people["span"] <= time)].groupby("span").size()
    return 1 - np.prod([1 - n / (people["span"] >= t).sum() for t, n in deaths.items()])


STUDIES = pytest.mark.parametrize(
    ("is_staggered", "has_deaths", "is_continuous"),
    [(False, False, False), (True, False, False), (True, True, False), (True, True, True)],
)


@STUDIES
def test_the_observed_courses_are_those_of_pandas(is_staggered, has_deaths, is_continuous):
    people, visits = trial(0, is_staggered)
    model, panel = read(visits, has_deaths, is_continuous)
    table = effect.observed(model, panel, arms_of(model, panel)).query("count > 0")
    for column, level, values in (
        ("score", "", visits["score"]),
        ("cough", "yes", visits["cough"] == "yes"),
    ):
        found = table[(table["channel"] == column) & (table["level"] == level)]
        expected = values.groupby([visits["arm"], visits["since"]]).agg(["mean", "size"])
        found = found.sort_values(["arm", "time"])[["observed", "count"]]
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    risks = table[table["quantity"] == "risk"]
    assert len(risks) == 15 * has_deaths
    for row in risks.to_dict("records"):
        own = people[people["arm"] == row["arm"]]
        assert row["observed"] == pytest.approx(kaplan_meier(own, row["time"]))
        assert row["count"] == (own["span"] >= row["time"]).sum()


@STUDIES
def test_baseline_and_drop_out_are_those_of_pandas(is_staggered, has_deaths, is_continuous):
    people, visits = trial(1, is_staggered)
    block = treatment.individuals(*read(visits, has_deaths, is_continuous))
    assert block.columns == ("", *(f'arm "{x}"' for x in ARMS), "all")
    for column, arms in enumerate([*([x] for x in ARMS), ARMS], 1):
        own, seen = (x[x["arm"].isin(arms)] for x in (people, visits))
        first, died = seen[seen["since"] == 0], own["dies"] & has_deaths
        counts = [
            (first["cough"] == "yes").sum(),
            *seen.groupby("since").size(),
            ((own["last"] < 4) & ~died).sum(),
            *[died.sum()] * has_deaths,
        ]
        size, *cells = (
            [float(x) for x in re.findall(r"[\d.]+", row[column])] for row in block.rows
        )
        assert size == [len(own)]
        means = [[x.mean(), x.std()] for x in (own["weight"], first["score"])]
        np.testing.assert_allclose(cells[:2], means, atol=0.051)
        np.testing.assert_allclose(cells[2:], [[n, 100 * n / len(own)] for n in counts], atol=0.501)


def test_with_irregular_visits_the_table_counts_those_still_followed():
    visits = pd.DataFrame({"id": [0, 0, 1, 1, 2], "day": [0, 4.2, 0, 1.3, 0], "y": [0, 1, 1, 0, 1]})
    panel = cj.read_panel(visits, id="id", time="day", channels=["y"], continuous_time=True, step=1)
    rows = dict(treatment.individuals(cj.Model((2,)), panel).rows)
    counts = [rows[f"still followed at day {day}"].split()[0] for day in (0, 1, 4)]
    assert counts == ["3", "2", "1"]


def test_the_answer_the_table_and_the_plot_give_one_effect(fit):
    table = fit.effect().query("quantity == 'risk'")
    made = sections.of_fit(fit)
    assert next(iter(made)) == "treatment"
    whole, timed, _ = (x for x in made["treatment"].blocks if isinstance(x, blocks.Table))
    row = next(x for x in whole.rows if x[0] == 'risk of "death"')
    figures = [
        [float(x.replace("−", "-")) for x in re.findall(r"−?[\d.]+", cell)] for cell in row[1:4]
    ]
    expected = table[table["time"].isna()][["median", "lower", "upper"]]
    np.testing.assert_allclose(figures, 100 * expected, atol=0.501)
    said = next(x for x in fit.answers().treatment if x.startswith("The risk"))
    assert f'{row[1].split()[0]} with "drug"' in said
    until = f"{table['until'].max():g}"
    assert next(x for x in timed.rows if x[:2] == (row[0], until))[-3:] == row[1:4]

    lines = {x.get_label(): x.get_ydata() for x in cj.plots.effect(fit).axes[-1].lines}
    for arm, own in table.query("setting == 'value' and time.notna()").groupby("arm"):
        np.testing.assert_array_equal(lines[f"fitted with {arm}"], own["median"])


def test_without_a_treatment_the_report_still_shows_who_left():
    made = sections.of_fit(cj.load(STORED))
    assert "treatment" not in made
    labels = [row[0] for block in made["data"].blocks for row in getattr(block, "rows", ())]
    assert any(x.startswith("left early") for x in labels)


def test_the_methods_follow_the_run(fit):
    text, summary = fit.with_interval(0.8).methods(), fit.summary()
    for part in (
        "a mixture of 2 coupled hidden Markov models to 50 visits of 20 individuals, in steps of 30 days",
        "arm and age on the hazards",
        "horseshoe with scale 0.25",
        "2 chains, each with 20 warm-up iterations and 20 kept draws",
        f"did NOT converge: the largest R-hat was {summary['r_hat'].max():.3f}",
        "80% intervals",
        'effect of arm ("placebo" against "drug")',
        f"jax {fit.history['versions']['jax']}",
    ):
        assert part in text
    priors = dataclasses.replace(fit.model.priors, coupling=cj.Laplace(0.5))
    other = dataclasses.replace(
        fit, model=dataclasses.replace(fit.model, priors=priors, treatment=None)
    )
    assert (
        "Laplace(0, 0.5) for the links" in other.methods() and "standardis" not in other.methods()
    )


@pytest.mark.slow
def test_every_figure_and_table_of_the_page_is_saved_and_none_is_replaced_unasked(fit, tmp_path):
    fit.save(saved := tmp_path / "fit.nc")
    arguments = [
        "report",
        str(saved),
        "--files",
        str(folder := tmp_path / "paper"),
        "--format",
        "svg",
    ]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    shown = page.render(fit)
    bars = shown.count('<div class="bars">')
    assert len(list(folder.glob("*.csv"))) == shown.count("<table>") + bars
    assert len(list(folder.glob("*.svg"))) == shown.count('<div class="pictures">') + bars
    assert (folder / "methods.txt").read_text().strip() in html.unescape(shown)
    drawn = (folder / "treatment-observed-and-fitted-courses-by-arm.svg").read_text()
    assert "Observed and fitted courses by arm" in drawn and "observed with placebo" in drawn
    table = pd.read_csv(folder / "treatment-baseline-and-drop-out.csv", index_col=0)
    assert table.loc["individuals"].tolist() == ["10", "10", "20"]

    (folder / "methods.txt").unlink()
    (last := folder / "computation-the-slowest-parameters.svg").write_text("mine")
    with pytest.raises(cj.InputError, match="exists already"):
        fit.report_files(folder, format="svg")
    assert last.read_text() == "mine" and not (folder / "methods.txt").exists()
    with pytest.raises(cj.InputError, match="Choose from: pdf, svg, png"):
        fit.report_files(folder, format="doc")
