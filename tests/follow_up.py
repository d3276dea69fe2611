"""A plain float64 reference for endings and continuous time, with SciPy's matrix exponential."""

import dataclasses
import itertools

import jax
import numpy as np
import pandas as pd
from scipy import linalg, special, stats

import chmm_jax as cj

CAUSES = ("death", "transplant")
GRID = cj.Model((2, 3), 2, causes=CAUSES, time_scale=8.0, priors=cj.Priors(rate=cj.Normal(0.5)))
TIMED = dataclasses.replace(GRID, continuous_time=True, time_scale=3.0)


def with_everything(model):
    """Add a measured channel, constraints, and covariates of which one changes in time."""
    return dataclasses.replace(
        model,
        channel_process=(0, 1, 0),
        num_symbols=(2, 3, 0),
        families=[None, None, "gaussian"],
        forbidden_transitions=[(1, 0, 2), (1, 2, 0)],
        membership_covariates=[cj.Covariate("age", center=0)],
        transition_covariates=[cj.Covariate("dose", center=0)],
        ending_covariates=[cj.Covariate("age", center=0), cj.Covariate("dose", center=0)],
    )


def params_of(model, seed=0):
    """Draw from the prior, with strong couplings and tests that err often."""
    rng, params = np.random.default_rng(seed), cj.sample_prior(jax.random.key(seed), model)
    params = jax.tree.map(lambda x: np.array(x, float), params)
    for name in sorted({"coupling", "ending_coupling"} & set(model.blocks)):
        block = model.blocks[name]
        params = params._replace(
            **{name: np.array(block.fill(0.7 * rng.normal(size=block.size)), float)}
        )
    return params


@dataclasses.dataclass
class Series:
    """One individual. `times` count steps on a grid, and each covariate has a value at each."""

    observations: np.ndarray
    times: np.ndarray
    end_time: float = np.nan
    end_cause: int = 0
    entry_time: float = 0.0
    covariates: dict = dataclasses.field(default_factory=dict)

    def from_entry(self):
        """Drop the steps before the entry, and count the times from there."""
        kept = self.times >= self.entry_time
        covariates = {name: x[kept] if np.ndim(x) else x for name, x in self.covariates.items()}
        times, end_time = self.times[kept] - self.entry_time, self.end_time - self.entry_time
        return Series(self.observations[kept], times, end_time, self.end_cause, 0.0, covariates)

    def terms(self, model, role, step):
        step = min(step, len(self.times) - 1)
        return np.array(
            [
                np.broadcast_to(self.covariates[c.name], self.times.shape)[step]
                for c in model.covariates(role)
            ]
        )


def states_of(model):
    return np.array(list(itertools.product(*map(range, model.num_states))))


def _logits(model, params, m, state, c, dose):
    row = params.intercept[m, c, state[c]] + sum(
        params.coupling[m, c, d, k, state[c]] for d, k in enumerate(state)
    )
    row = row + (dose @ params.transition_effect[m, :, c, state[c]] if len(dose) else 0)
    is_forbidden = [(c, state[c], j) in model.forbidden_transitions for j in range(len(row))]
    return np.where(is_forbidden, -np.inf, row)[: model.num_states[c]]


def hazards(model, params, m, terms=()):
    """Return [S, J]: rates, or on a grid odds."""
    if not model.causes:
        return np.zeros((model.num_joint_states, 0))
    logs = [
        params.ending_coupling[m, range(len(state)), state].sum(0) for state in states_of(model)
    ]
    return np.exp(
        params.ending_intercept[m] + logs + (terms @ params.ending_effect[m] if len(terms) else 0)
    )


def matrix(model, params, m, ending, gap, dose=()):
    """Return the chances [S, S + J] of each joint state after a gap, and of each cause within it."""
    states, causes = states_of(model), ending.shape[1]
    moves = np.zeros((len(states),) * 2)
    for (i, state), (j, other) in itertools.product(enumerate(states), repeat=2):
        rows = [_logits(model, params, m, state, c, dose) for c in range(len(state))]
        if not model.continuous_time:
            moves[i, j] = np.prod(
                [special.softmax(row)[k] for row, k in zip(rows, other, strict=True)]
            )
        elif len(changed := np.flatnonzero(state != other)) == 1:
            moves[i, j] = np.exp(rows[changed[0]][other[changed[0]]])
    if not model.continuous_time:
        return np.hstack([moves, ending]) / (1 + ending.sum(1))[:, None]
    generator = np.pad(np.hstack([moves, ending]), ((0, causes), (0, 0)))
    return linalg.expm((generator - np.diag(generator.sum(1))) * gap)[: len(states)]


def _evidence(model, params, m, results):
    chances = np.ones(model.num_joint_states)
    for d, (value, read) in enumerate(
        zip(results, states_of(model).T[list(model.channel_process)], strict=True)
    ):
        if model.channel_families[d] and not np.isnan(value):
            chances *= stats.norm.pdf(value, params.location[m, d, read], params.scale[m, d, read])
        elif not model.channel_families[d] and value >= 0:
            chances *= params.emission[m, d, read, int(value)]
    return chances


def factors(model, params, series, m):
    """Return the first step's vector and a matrix for each later one, whose product is the likelihood.

    With causes the last step is the end of follow-up. On a grid `end_time` must be that step.
    """
    series = series.from_entry()
    size, times = model.num_joint_states, list(series.times)
    if model.causes:
        times = [
            t
            for t in times
            if t < series.end_time or (model.continuous_time and t == series.end_time)
        ]
        times += (
            [series.end_time]
            if model.continuous_time
            else list(range(len(times), int(series.end_time) + 1))
        )
    seen = [_evidence(model, params, m, row) for row in series.observations] + [
        np.ones(size)
    ] * len(times)
    if model.causes and model.continuous_time:
        seen[len(times) - 1] = np.ones(size)
    shift = (
        params.membership_effect @ series.terms(model, "membership", 0)
        if model.covariates("membership")
        else 0
    )
    first = [params.initial[m, range(len(state)), state].prod() for state in states_of(model)]
    found = [special.softmax(np.log(params.weights) + shift)[m] * np.array(first) * seen[0]]
    for t, gap in enumerate(np.diff(times)):
        ending = hazards(model, params, m, series.terms(model, "ending", t))
        moves = matrix(model, params, m, ending, gap, series.terms(model, "transition", t))[
            :, :size
        ]
        if series.end_cause and t == len(times) - 2:
            rate = ending[:, series.end_cause - 1]
            moves = moves * (rate[None] if model.continuous_time else rate[:, None])
        found.append(moves * seen[t + 1])
    return found


def paths(model, params, series):
    """Return the joint probability [M, S, S, ...] of the data, each cluster and each path of joint states."""
    found = []
    for m in range(model.num_clusters):
        chances, *moves = factors(model, params, series, m)
        for move in moves:
            chances = chances[..., None] * move
        found.append(chances)
    return np.array(found)


def last_states(model, params, series):
    """Return the joint probability [M, S] of the data, each cluster and each last state."""
    chains = (factors(model, params, series, m) for m in range(model.num_clusters))
    return np.array([np.linalg.multi_dot([*x, np.eye(len(x[0]))]) for x in chains])


def log_likelihoods(model, params, study):
    return np.log([last_states(model, params, series).sum() for series in study])


def study_of(model, count, steps, seed=0, late=False):
    """Make up series of many lengths, with results and endings that follow no model."""
    rng, study = np.random.default_rng(seed), []
    for number in range(count):
        length = steps if number == 0 else rng.integers(1, steps + 1)
        times = np.cumsum(
            [0, *(rng.lognormal(size=length - 1) if model.continuous_time else [1] * (length - 1))]
        )
        results = np.transpose(
            [
                rng.integers(size, size=length) if size else rng.normal(size=length)
                for size in model.num_symbols
            ]
        ).astype(float)
        results[(rng.random(results.shape) < 0.3) & (np.arange(length) < length - 1)[:, None]] = (
            np.nan
        )
        covariates = {
            "age": rng.normal(),
            "dose": rng.normal(size=length),
            "arm": float(rng.integers(2)),
        }
        series = Series(results, times.astype(float), covariates=covariates)
        if model.causes:
            series.end_cause = number % (1 + len(model.causes))
            wait = rng.integers(3) * (rng.lognormal() if model.continuous_time else 1)
            series.end_time = (
                times[-1] + wait + (series.end_cause > 0 and not model.continuous_time)
            )
        if late and number % 2 and length > 1:
            series.entry_time, results[0] = times[1], np.nan
            covariates["dose"][0] = covariates["dose"][1]
        study.append(series)
    return study


def short_series(model):
    """Return each way to enter, be seen at once or a step later, and end within a few steps."""
    study, last = [], [1, 2, 0.5][: len(model.num_symbols)]
    for entry, more, wait, cause in itertools.product(range(3), range(2), range(3), range(3)):
        results = np.vstack([np.full((entry + more, len(last)), np.nan), last])
        end = entry + more + wait + (cause > 0 and not model.continuous_time)
        covariates = {"age": wait / 2, "dose": 1.0, "arm": float(more)}
        study.append(
            Series(results, np.arange(len(results), dtype=float), end, cause, entry, covariates)
        )
    return study


def as_table(study):
    """Write a row for each visit from the entry on."""
    parts = [
        pd.DataFrame(series.observations, columns=list("abc")[: series.observations.shape[1]])
        .assign(
            id=number,
            time=series.times,
            end=series.end_time,
            why=["", *CAUSES][series.end_cause],
            **series.covariates,
        )
        .query("time >= @series.entry_time")
        for number, series in enumerate(study)
    ]
    return pd.concat(parts, ignore_index=True)


def as_panel(model, study):
    channels = dict(zip("abc", model.num_symbols, strict=False))
    ends = {"end_time": "end", "end_cause": "why"} if model.causes else {}
    return cj.read_panel(
        as_table(study),
        id="id",
        time="time",
        channels=list(channels),
        levels={name: range(size) for name, size in channels.items() if size}
        | ({"why": CAUSES} if ends else {}),
        families={name: "gaussian" for name, size in channels.items() if not size},
        covariates=["age", "dose", "arm"],
        continuous_time=model.continuous_time,
        **ends,
    )


def as_arrays(model, study):
    """Return the observations, and the keywords that go beside them."""
    steps = max(len(series.times) for series in study)

    def padded(array, **how):
        return np.pad(array, [(0, steps - len(array))] + [(0, 0)] * (array.ndim - 1), **how)

    names = {
        c.name for role in ("membership", "transition", "ending") for c in model.covariates(role)
    }
    covariates = {
        n: np.array(
            [
                padded(x.covariates[n], mode="edge") if n == "dose" else x.covariates[n]
                for x in study
            ]
        )
        for n in names
    }
    given = {"covariates": covariates or None}
    if model.continuous_time:
        given["times"] = [series.times for series in study]
    if model.causes:
        given |= {name: [getattr(x, name) for x in study] for name in ("end_time", "end_cause")}
    observations = np.array([padded(x.observations, constant_values=np.nan) for x in study])
    return observations if model.families else np.nan_to_num(observations, nan=-1).astype(
        int
    ), given


def simulated(model, params, count, seed=0):
    """Return a table in which visits are missed, and in continuous time irregular, and some are censored."""
    rng, steps = np.random.default_rng(seed), 6
    times = np.cumsum(
        rng.uniform(0.3, 1.2, (count, steps)) if model.continuous_time else np.ones((count, steps)),
        1,
    )
    times -= times[:, :1]
    study = jax.device_get(
        cj.simulate(
            jax.random.key(seed),
            model,
            params,
            count,
            steps,
            times=times if model.continuous_time else None,
        )
    )
    limit = times[np.arange(count), rng.integers(2, steps, count)]
    end, cause = np.minimum(study.end_time, limit), study.end_cause * (study.end_time <= limit)
    is_seen = (
        (study.states[..., 0] >= 0)
        & (times <= limit[:, None])
        & ((rng.random(times.shape) > 0.1) | (times == 0))
    )
    rows = np.nonzero(is_seen)[0]
    table = pd.DataFrame(study.observations[is_seen], columns=list("ab")[: len(model.num_symbols)])
    return table.assign(
        id=rows, time=times[is_seen], end=end[rows], why=np.array(["", *model.causes])[cause[rows]]
    )


def read(model, table):
    options = {"id": "id", "time": "time", "end_time": "end", "end_cause": "why"}
    return cj.read_panel(
        table,
        channels=list("ab")[: len(model.num_symbols)],
        continuous_time=model.continuous_time,
        levels={"why": model.causes},
        **options,
    )
