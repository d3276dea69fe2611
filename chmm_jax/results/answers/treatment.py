"""What the treatment does: one contrast for each result and ending, with its number even if unclear."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from chmm_jax.panel.arms import arms_of
from chmm_jax.results import channels, effect, endings, follow_up, wording
from chmm_jax.results.answers import effects
from chmm_jax.results.effect import FIGURE
from chmm_jax.results.intervals import Drawn
from chmm_jax.results.result import Result
from chmm_jax.results.wording import quoted

_MOST_SPELT_OUT, _FEW = 8, 3


def contrasts(fit: Result) -> Drawn:
    """Return the differences over the whole follow-up on which the answer rests."""
    drawn, labels = fit.drawn_effect(), fit.drawn_effect().labels
    shown = {(x.name, level) for x in channels.of(fit.model, fit.panel) for level in x.contrasted}
    is_shown = [not x.channel or (x.channel, x.level) in shown for x in labels.itertuples()]
    return drawn.where(
        labels["time"].isna() & (labels["setting"] == "difference") & np.array(is_shown)
    )


def graded(fit: Result) -> pd.DataFrame:
    """Grade the `contrasts` together, clearest first."""
    return effects.graded(contrasts(fit), effect.FALSE_DISCOVERY_RATE)


def subject(fit: Result, row: pd.Series) -> str:
    """Name what a row of `Fit.effect` measures."""
    return effect.subject(fit.panel, *row[FIGURE])


def describe(fit: Result, row: pd.Series) -> str:
    """Name one of the `contrasts`. The arms are named if there are more than two."""
    arms = f" between {quoted(row['arm'])} and {quoted(row['against'])}"
    is_plain = len(arms_of(fit.model, fit.panel).names) == 2
    return f"difference in the {subject(fit, row)}{arms * (not is_plain)}"


def spell(quantity: str, value: float, width: float, signed: bool = False) -> str:
    """Spell a figure, in percent if it is a share, with the decimals that suit an interval of this width."""
    factor = 100 if quantity in ("share", "risk") else 1
    decimals = int(np.clip(np.ceil(1.3 - np.log10(max(factor * width, 1e-12))), 0, 12))
    return f"{factor * value:{'+' * signed}z,.{decimals}f}".replace("-", "−")


def spelt(row: pd.Series, width: float, signed: bool = False) -> tuple[str, str, str]:
    """Spell a row's interval and median."""
    lower, median, upper = (
        spell(row["quantity"], row[key], width, signed) for key in ("lower", "median", "upper")
    )
    return lower, median, upper


def evidence(row: pd.Series) -> str:
    """Say how sure one of the `graded` contrasts is."""
    return "clear" if row["clear"] else "weak evidence" if row["hinted"] else "within chance"


def _with_no_model(courses: pd.DataFrame, row: pd.Series) -> Iterator[str]:
    """Give the contrast in the `effect.observed`. If it is far off, the arms may have differed at entry."""
    own = courses[(courses[FIGURE] == row[FIGURE]).all(axis=1)]
    if own.empty:
        return
    by_arm = own.pivot_table("observed", "time", "arm", dropna=False).loc[: row["until"]]
    differences = by_arm[row["arm"]] - by_arm[row["against"]]
    seen = differences.iloc[1:].mean() if row["channel"] else differences.iloc[-1]
    if np.isfinite(seen):
        width = row["upper"] - row["lower"]
        whole, first = (spell(row["quantity"], x, width, True) for x in (seen, differences.iloc[0]))
        is_far = abs(seen - row["median"]) > width / 4 and abs(differences.iloc[0]) > 0
        yield f"With no model it is {whole}{f', and was {first} at entry' * bool(is_far)}."


def _sentence(
    fit: Result, table: pd.DataFrame, courses: pd.DataFrame, row: pd.Series, is_one_of_few: bool
) -> str:
    own = table[(table[FIGURE] == row[FIGURE]).all(axis=1)]
    # The first difference sets the decimals of every arm.
    first = own[own["time"].isna() & (own["against"] != "")].iloc[0]
    width, is_share = first["upper"] - first["lower"], row["quantity"] in ("share", "risk")
    whole = own[own["time"].isna() & (own["setting"] == "value")].set_index("arm")
    own_unit, unit = "%" * is_share, " percentage points" * is_share
    if row["quantity"] == "time_alive":
        own_unit = unit = " " + wording.duration(fit.panel.time_label, 2).partition(" ")[2]
    # A code such as "B" or "1" says little without its column.
    named = f"{wording.name(str(fit.model.treatment))} " * (len(row["arm"]) < 3)
    treated, control = (
        f"{spelt(whole.loc[arm], width)[1]}{own_unit} with {named}{quoted(arm)}"
        for arm in (row["arm"], row["against"])
    )
    lower, median, upper = spelt(row, width, True)
    when = follow_up.moment(fit.panel, row["until"])
    what = subject(fit, row) + f" by {when}" * (not row["channel"])
    parts = [
        f"The {what} is {treated} and {control}: a difference of {median}{unit} "
        f"({lower} to {upper}). That is {evidence(row)}."
    ]
    parts += _with_no_model(courses, row)
    last = own[(own["time"] == row["until"]) & (own["arm"] == row["arm"]) & (own["against"] != "")]
    if row["channel"] and is_one_of_few and table["time"].nunique() > 2:
        lower, median, upper = spelt(last.iloc[0], width, True)
        parts.append(f"At {when} the fitted difference is {median} ({lower} to {upper}).")
    return " ".join(parts)


def _lead(fit: Result, table: pd.DataFrame) -> Iterator[str]:
    span = f"up to {follow_up.moment(fit.panel, table['until'].max())}"
    among = endings.words(fit.model).among_followed
    yield (
        f"These figures are for the study's own individuals {span}, had all been in the one arm or all in "
        f"the other. Results are averages over the times after entry{among}. A difference is the "
        "treatment's effect only if the arms were comparable, as after randomisation."
    )


def sentences(fit: Result) -> list[str]:
    """Answer what the treatment does, in the order of the results. There is no answer without one."""
    if fit.model.treatment is None:
        return []
    table, rows = fit.drawn_effect().summarised(), graded(fit)
    courses = effect.observed(fit.model, fit.panel, arms_of(fit.model, fit.panel))
    found = [
        _sentence(fit, table, courses, row, len(rows) <= _FEW)
        for _, row in rows.head(_MOST_SPELT_OUT).sort_index().iterrows()
    ]
    if len(rest := rows.iloc[_MOST_SPELT_OUT:]):
        found.append(
            f"Those are the surest of {len(rows)} differences. Of the others, "
            f"{rest['clear'].sum()} are clear."
        )
    return [*found, *_lead(fit, table)]
