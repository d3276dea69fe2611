"""Small made-up studies with every kind of timeline, and a plain NumPy reference for them.

There are two clusters, one process of two states and two causes. The clock and a dose act on the moves, age
and the dose on the hazards, and the age at entry on membership. The reference knows no knots: in continuous
time it solves the differential equation.
"""

import dataclasses
import itertools

import numpy as np
import pandas as pd
from scipy import integrate, special

import chmm_jax as cj

CAUSES = ("death", "transplant")


def model_of(continuous_time, shift=0.0):
    """`shift` is added to every time."""
    age, dose = cj.Covariate("age", center=60, scale=2), cj.Covariate("dose", center=0, scale=1)
    return cj.Model(
        (2,),
        2,
        continuous_time=continuous_time,
        causes=CAUSES,
        time_scale=4.0,
        membership_covariates=[age],
        transition_covariates=[cj.Covariate("time", center=2 + shift, scale=2), dose],
        ending_covariates=[age, dose],
    )


def params_of(model, rng):
    free = {name: rng.normal(0, 0.2, block.size) for name, block in model.blocks.items()}
    effects = ("membership_effect", "transition_effect", "ending_effect", "ending_coupling")
    moves = np.array([[0, -1.0], [-1.3, 0]]) * rng.uniform(0.5, 1.5, (2, 1, 2, 2))
    return cj.Params(
        weights=rng.dirichlet([5, 5]),
        initial=rng.dirichlet([3, 3], (2, 1)),
        intercept=moves if model.continuous_time else moves - moves.mean(3, keepdims=True),
        coupling=np.zeros((2, 1, 1, 2, 2, 2)),
        emission=np.array([[[[0.9, 0.1], [0.2, 0.8]]], [[[0.8, 0.2], [0.1, 0.9]]]]),
        ending_intercept=rng.uniform(-3, -2, (2, 2)),
        **{
            name: np.array(
                model.blocks[name].fill(free[name] * (5 if "coupling" in name else 1)), float
            )
            for name in effects
        },
    )


@dataclasses.dataclass(frozen=True)
class Life:
    """An individual whose first row is its entry. `age` is that at entry, and a result may be NaN."""

    times: np.ndarray
    results: np.ndarray
    doses: np.ndarray
    age: float
    end: float
    cause: int

    @property
    def entry(self):
        return self.times[0]

    def known_by(self, time):
        rows = self.times <= time
        return Life(self.times[rows], self.results[rows], self.doses[rows], self.age, time, 0)

    def unseen(self):
        return dataclasses.replace(self, results=np.full(len(self.times), np.nan), cause=0)


def study_of(continuous_time, rng, count, staggered=True):
    """On a grid the visits are whole steps after entry. Entries and most ends fall anywhere."""
    lives = []
    for number in range(count):
        size = rng.integers(1, 5) if number else 4
        gaps = rng.uniform(0.2, 2, size - 1) if continuous_time else rng.integers(1, 3, size - 1)
        times = rng.uniform(0, 3) * (staggered and number > 0) + np.append(0, np.cumsum(gaps))
        cause, wait = number % 3, rng.choice([1, rng.uniform(0.05, 2), rng.uniform(0.05, 2)])
        results = np.where(rng.random(size) < 0.2, np.nan, rng.integers(2, size=size))
        end = times[-1] + wait * (cause > 0 or rng.random() < 0.7)
        lives.append(Life(times, results, rng.normal(size=size), rng.uniform(56, 62), end, cause))
    return lives


def table_of(lives):
    return pd.concat(
        pd.DataFrame({"time": x.times, "y": x.results, "dose": x.doses}).assign(
            id=f"p{number}", age=x.age + x.times - x.entry, end=x.end, why=["", *CAUSES][x.cause]
        )
        for number, x in enumerate(lives)
    ).reset_index(drop=True)


def disguised(table, rng, shift):
    """Add blank rows within follow-up, shift the clock, and shuffle the rows."""
    firsts = table.groupby("id").head(1)
    blank = firsts.loc[firsts.index.repeat(2), ["id", "time", "end", "why"]]
    blank["time"] += rng.random(len(blank)) * (blank["end"] - blank["time"])
    table = pd.concat([table, blank]).sample(frac=1, random_state=rng)
    return table.assign(time=table["time"] + shift, end=table["end"] + shift)


def read(table, continuous_time):
    return cj.read_panel(
        table,
        id="id",
        time="time",
        channels=["y"],
        levels={"y": [0, 1], "why": CAUSES},
        covariates=["time", "age", "dose"],
        step=1,
        continuous_time=continuous_time,
        end_time="end",
        end_cause="why",
    )


class Reference:
    """A state of knowledge is an array [cluster, 4]: the masses of the two states, and of the two causes."""

    def __init__(self, params, continuous_time):
        self.params, self.continuous_time = params, continuous_time

    def _predictors(self, life, time, dose):
        """Return the rates or odds of the moves [cluster, from, to] and causes [cluster, state, cause]."""
        p, age = self.params, life.age + time - life.entry
        moves = p.intercept[:, 0] + np.einsum(
            "q,mqij->mij", [time - 2, dose], p.transition_effect[:, :, 0]
        )
        causes = p.ending_intercept + np.einsum("q,mqj->mj", [age - 60, dose], p.ending_effect)
        return np.exp(moves), np.exp(causes[:, None] + p.ending_coupling[:, 0])

    def _dose(self, life, time):
        return life.doses[life.times <= time + 1e-9][-1]

    def rates(self, life, time):
        """Return the hazards [cluster, state, cause] that hold just before a time."""
        if self.continuous_time:
            return self._predictors(life, time, self._dose(life, time - 1e-6))[1]
        step = life.entry + np.ceil(time - life.entry - 1e-9) - 1
        odds = self._predictors(life, step, self._dose(life, step))[1]
        return odds / odds.sum(2, keepdims=True) * np.log1p(odds.sum(2, keepdims=True))

    def _flow(self, life, masses, start, stop):
        def slope(time, flat):
            moves, causes = self._predictors(life, time, self._dose(life, start))
            flows = flat.reshape(2, 4)[:, :2, None] * np.concatenate(
                [moves * (1 - np.eye(2)), causes], 2
            )
            return (flows.sum(1) - np.pad(flows.sum(2), ((0, 0), (0, 2)))).ravel()

        return (
            integrate.solve_ivp(slope, (start, stop), masses.ravel(), rtol=1e-9, atol=1e-14)
            .y[:, -1]
            .reshape(2, 4)
        )

    def _within_a_step(self, life, masses, start, stop):
        """The hazards are constant, and the states move when the step is over."""
        rates = self.rates(life, stop)
        ended = masses[:, :2] * -np.expm1(-rates.sum(2) * (stop - start))
        states, steps = masses[:, :2] - ended, stop - life.entry
        if abs(steps - round(steps)) < 1e-9:
            moves = self._predictors(life, stop - 1, self._dose(life, stop - 1))[0]
            states = np.einsum("mi,mij->mj", states, moves / moves.sum(2, keepdims=True))
        return np.hstack(
            [states, masses[:, 2:] + np.einsum("mi,mij->mj", ended / rates.sum(2), rates)]
        )

    def onward(self, life, masses, start, stop):
        """Carry masses from one time to a later one."""
        cuts = life.times if self.continuous_time else life.entry + np.arange(stop - life.entry)
        cuts = [start, *cuts[(cuts > start + 1e-9) & (cuts < stop - 1e-9)], stop]
        move = self._flow if self.continuous_time else self._within_a_step
        for pair in itertools.pairwise(cuts if stop > start + 1e-9 else []):
            masses = move(life, masses, *pair)
        return masses

    def at_entry(self, life):
        logits = np.log(self.params.weights) + self.params.membership_effect[:, 0] * (life.age - 60)
        return np.pad(
            special.softmax(logits)[:, None] * self.params.initial[:, 0], ((0, 0), (0, 2))
        )

    def followed_to(self, life, time):
        """Return the masses of the results so far and of being followed at a time."""
        masses, now = self.at_entry(life), life.entry
        for then, result in zip(life.times, life.results, strict=True):
            masses, now = self.onward(life, masses, now, then), then
            masses[:, :2] *= 1 if np.isnan(result) else self.params.emission[:, 0, :, int(result)]
        return self.onward(life, masses, now, time) * [1, 1, 0, 0]

    def likelihood(self, life):
        """On a grid, a cause on a step came at some time since the step before."""
        if not life.cause:
            return self.followed_to(life, life.end).sum()
        steps = life.end - life.entry
        if not self.continuous_time and abs(steps - round(steps)) < 1e-9:
            before = self.followed_to(life, life.end - 1)
            return self.onward(life, before, life.end - 1, life.end)[:, 1 + life.cause].sum()
        rates = self.rates(life, life.end)[..., life.cause - 1]
        return (self.followed_to(life, life.end)[:, :2] * rates).sum()

    def risks(self, life, horizon):
        masses = self.followed_to(life, life.end)
        return self.onward(life, masses, life.end, life.end + horizon).sum(0)[2:] / masses.sum()

    def course(self, life, times):
        """Return the masses [time, cluster, 4] of someone with this entry and these covariates."""
        found, now = [self.at_entry(life)], life.entry
        for time in np.maximum(times, life.entry):
            found.append(self.onward(life, found[-1], now, time))
            now = time
        return np.array(found[1:])


def product_limit(courses, weights):
    """Return the incidence [time, cause] from courses [individual, time, 4], weighted by interval."""
    followed, found = 1.0, [np.zeros(2)]
    for t, weight in enumerate(weights.T):
        at_risk = weight @ courses[:, t, :2].sum(1)
        hazards = weight @ (courses[:, t + 1, 2:] - courses[:, t, 2:]) / (at_risk or 1)
        found.append(found[-1] + followed * hazards)
        followed *= 1 - hazards.sum()
    return np.array(found)


def chance_of_no_censoring(lives, span):
    """Return the estimate of Kaplan and Meier, for a time since entry."""
    spans = np.array([x.end - x.entry for x in lives])
    censored = spans[[not x.cause for x in lives]]
    spans, censored = spans.round(9), censored.round(9)
    return np.prod(
        [1 - np.sum(censored == x) / np.sum(spans >= x) for x in set(censored) if x <= span]
    )
