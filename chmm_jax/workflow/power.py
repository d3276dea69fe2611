"""`power`: simulate and fit many trials at each size, and count what their reports would find."""

import dataclasses
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, UInt32
from numpy.typing import ArrayLike

from chmm_jax.errors import InputError, check_count, check_probability, never_traced
from chmm_jax.kernels import costs
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.options import (
    MAIN,
    Kind,
    checked,
    choice,
    count,
    declare,
    parse_counts,
    parse_names,
    parse_number,
    takes_options,
)
from chmm_jax.panel import scaling
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior.draws import checked_draws, pooled, taken
from chmm_jax.posterior.trials import Design, planned_study, with_scaled_effect
from chmm_jax.pure.fit import PosteriorSample, sample_posterior
from chmm_jax.results import collecting
from chmm_jax.results.power import Power, has_links, outcomes, rules
from chmm_jax.results.result import Result
from chmm_jax.results.wording import counted, joined
from chmm_jax.runtime import batching, machine, threads
from chmm_jax.sampling import mode_shares
from chmm_jax.sampling.settings import Settings
from chmm_jax.workflow.progress import counting

_FEWEST_INDIVIDUALS, _MOST_SIZES = 10, 20
_BYTES_PER_RESULT = 200  # of a trial, while it is simulated, fitted and judged
_SECONDS_TO_COMPILE, _SECONDS_TO_JUDGE, _PASSES_IN_A_FIT = 40, 0.5, 30_000


def _listed(name: str, value: object, example: str) -> list:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if value is None or not 0 < len(values) <= _MOST_SIZES:
        raise InputError(
            f"{name} has {counted(0 if value is None else len(values), 'value')}. Pass up to {_MOST_SIZES}, "
            f"as in {example}."
        )
    return values


def _sizes(name: str, value: object) -> tuple[int, ...]:
    values = _listed(name, value, "100,200,400")
    return tuple(sorted({check_count(f"A size in {name}", x, _FEWEST_INDIVIDUALS) for x in values}))


def _scales(name: str, value: object) -> tuple[float, ...] | None:
    if value is None:
        return None
    values = _listed(name, value, "1,0.5,0")
    if not all(isinstance(x, int | float | np.number) and math.isfinite(x) for x in values):
        raise InputError(f"{name} is {value!r}. Pass finite numbers, as in 1,0.5,0.")
    return tuple(dict.fromkeys(map(float, values)))


def _interval(name: str, value: object) -> object:
    if value is not None:
        check_probability(name, value)
    return value


@dataclasses.dataclass(frozen=True)
class Options:
    """Which trials are simulated."""

    individuals: Sequence[int] = declare(
        (),
        MAIN,
        Kind("N1,N2", parse_counts, _sizes, annotation=int | Sequence[int]),
        "The sizes of the trials, with all arms together.",
    )
    trials: int = declare(
        200,
        MAIN,
        count(),
        "How many are simulated at each size. With 200, a power of 80% has a standard error of 2.8 points.",
    )
    truth: str = declare(
        "mean",
        MAIN,
        choice("mean", "draws"),
        "Simulate all trials at the mean of the parameters' draws, or each at a draw of its own. That "
        "averages the power over what is not known, and is called assurance.",
    )
    effect_scales: Sequence[float] | None = declare(
        None,
        MAIN,
        Kind("S1,S2", lambda text: list(map(parse_number, parse_names(text))), _scales),
        "Multiply the treatment's coefficients by each of these. By default 1, and 0 for the false alarms.",
    )
    interval: float | None = declare(
        None,
        MAIN,
        Kind("P", parse_number, _interval),
        "The probability of the intervals; by default as in the fit, or 0.9. Above 0.9 it makes the "
        "links' test stricter, and above 0.95 the treatment's too.",
    )
    seed: int = declare(
        0,
        MAIN,
        count(0),
        "Fixes the trials. Each stays the same if you ask for more, or other sizes.",
    )

    @classmethod
    def of(cls, model: BaseModel, given: Mapping[str, object]) -> "Options":
        """Check the options, and that the model has something to find."""
        options = cls(**checked(cls, "power", {"individuals": None, **given}))  # type: ignore[arg-type]
        if not (model.treatment or has_links(model) or model.num_clusters > 1):
            raise InputError(
                "The model has no treatment, no link and one cluster, so a trial has nothing to find. Name "
                "its arms with treatment= (--treatment)."
            )
        if options.effect_scales and not model.treatment:
            raise InputError(
                "The model has no treatment whose effect could be scaled. Leave out effect_scales "
                "(--effect-scales), or name its arms with treatment= (--treatment)."
            )
        usual = (1.0, 0.0) if model.treatment else (1.0,)
        return dataclasses.replace(options, effect_scales=options.effect_scales or usual)

    @property
    def num_fits(self) -> int:
        """At each size."""
        return self.trials * len(self.effect_scales or ())


class Trial(NamedTuple):
    """One simulated trial, with the key of its fit."""

    number: int
    effect_scale: float
    truth: AnyParams
    panel: Panel
    key: UInt32[np.ndarray, " 2"]


def simulated(design: Design, draws: AnyParams, options: Options) -> Iterator[Trial]:
    """Yield the trials of one size, each from one of the `draws` [draw, ...]."""
    for number in range(options.trials):
        rng = np.random.default_rng([options.seed, len(design.panel.ids), number])
        data_key, fit_key = rng.integers(2**32, size=(2, 2), dtype=np.uint32)
        drawn = taken(draws, int(rng.integers(len(draws.weights))))
        for scale in options.effect_scales or ():
            truth = with_scaled_effect(design.model, drawn, scale)
            yield Trial(number, scale, truth, design.simulated(data_key, truth), fit_key)


def _judged(
    model: BaseModel, design: Design, draws: AnyParams, options: Options
) -> Iterator[pd.DataFrame]:
    """Fit `model` to each trial of one size, and yield its rows of `Power.trials`."""
    settings = Settings(interval=options.interval or Settings.interval)

    def fitted(item: tuple[Array, Data]) -> PosteriorSample:
        return sample_posterior(item[0], model, item[1])

    def judged(pair: tuple[Trial, PosteriorSample]) -> pd.DataFrame:
        trial, run = pair
        fit = collecting.of_draws(model, trial.panel, settings, run.draws)
        table = pd.DataFrame(outcomes(fit, design.model, trial.truth))
        size = len(trial.panel.ids)
        which = {"individuals": size, "effect_scale": trial.effect_scale, "trial": trial.number}
        return table.assign(**which, converged=bool(run.converged))[[*which, "converged", *table]]

    trials, again = itertools.tee(simulated(design, draws, options))
    runs = batching.batch_map(fitted, ((x.key, design.data(model, x.panel)) for x in again))
    return batching.on_cores(judged, zip(trials, runs, strict=True), threads.num_cores())


def _duration(seconds: float) -> str:
    units = (("day", 86_400), ("hour", 3600), ("minute", 60))
    unit, length = next((x for x in units if seconds >= 2 * x[1]), units[-1])
    return counted(max(round(seconds / length), 1), unit)


def _usual_seconds(design: Design, size: int) -> float:
    """Guess the time of one trial on this machine's cores."""
    planned = design.model, design.planned
    one_pass = min(costs.forward_seconds(*planned), costs.particle_sweep_seconds(*planned, 1))
    fitting = _PASSES_IN_A_FIT * one_pass * size / len(design.panel.ids)
    return (_SECONDS_TO_JUDGE + fitting) / threads.num_cores()


def _clock(guesses: Mapping[int, float], num_fits: int) -> Callable[[int, int], str]:
    """Return a function of a size and the fits done at it, which says what time is left at this pace."""
    began = time.monotonic()
    totals = {size: _SECONDS_TO_COMPILE + num_fits * each for size, each in guesses.items()}

    def left(size: int, done: int) -> str:
        behind = sum(total for other, total in totals.items() if other < size)
        behind += _SECONDS_TO_COMPILE + done * guesses[size] if done else 0
        pace = (time.monotonic() - began + _SECONDS_TO_COMPILE) / (behind + _SECONDS_TO_COMPILE)
        return _duration(pace * (sum(totals.values()) - behind))

    return left


def _methods(model: BaseModel, like: str, truth: str, options: Options, failed: int) -> str:
    scales = joined([f"{scale:g}" for scale in options.effect_scales or ()])
    scaled = f" for each of the multiples {scales} of the treatment's coefficients"
    total = options.num_fits * len(options.individuals)
    parts = [
        f"At each size, {counted(options.trials, 'trial was', 'trials were')} simulated from the model"
        f"{scaled * (options.effect_scales != (1.0,))}, with {like}. {truth} Each trial was fitted with the "
        "same model and judged as its report would be.",
        *rules(model, options.interval or Settings.interval),
        f"Of the {total:,} fits, {failed:,} did not converge. They were judged like the others, and none was "
        "left out."
        if failed
        else f"All {total:,} fits converged.",
    ]
    return " ".join(parts)


def _power(
    model: BaseModel,
    design: Design,
    draws: AnyParams,
    options: Options,
    progress: bool,
    described: tuple[str, str],
) -> Power:
    """Simulate from the design's model, and fit `model`. The design and the truth are `described`."""
    largest, total = max(options.individuals), options.num_fits * len(options.individuals)
    machine.check_room(
        _BYTES_PER_RESULT * largest * design.plan.is_due[0].size * threads.num_cores(),
        f"Trials of {largest:,} individuals",
        "Pass smaller sizes.",
    )
    designs = {
        size: design.resized(size, np.random.default_rng([options.seed, size]))
        for size in options.individuals
    }
    left = _clock({size: _usual_seconds(design, size) for size in designs}, options.num_fits)
    if progress:
        cores = counted(threads.num_cores(), "CPU core")
        guess = f"On {cores} that takes roughly {left(min(designs), 0)}."
        print(f"Fitting {counted(total, 'simulated trial')}. {guess}", file=sys.stderr, flush=True)
    tables: list[pd.DataFrame] = []
    with counting(progress, "trial") as show:
        for size, resized in designs.items():
            show(f"compiling for {size:,} individuals", len(tables), total)
            for done, table in enumerate(_judged(model, resized, draws, options), 1):
                tables.append(table)
                show(f"{size:,} individuals, about {left(size, done)} left", len(tables), total)
    failed = sum(not table["converged"].all() for table in tables)
    trials = pd.concat(tables, ignore_index=True)
    return Power(trials, _methods(model, *described, options, failed))


def _mean(draws: AnyParams) -> AnyParams:
    return jax.tree.map(lambda x: x.mean(0, float, keepdims=True).astype(x.dtype), draws)


def of_fit(fit: Result, progress: bool, given: Mapping[str, object]) -> Power:
    """Return `Fit.power`."""
    options = Options.of(fit.model, given)
    options = dataclasses.replace(options, interval=options.interval or fit.interval)
    draws, modes = pooled(fit.params), mode_shares.mode_of_draws(fit)
    design = Design.of(fit.model, fit.panel, draws, np.random.default_rng(options.seed))
    truth = "Each had its own parameters, drawn from that study's posterior, so the shares are assurances."
    if options.truth == "mean":
        truth = "The parameters were that study's posterior means."
        if modes is not None and np.ptp(modes):  # A mean of several modes may be like none of them.
            draws = taken(draws, modes.ravel() == np.bincount(modes.ravel()).argmax())
            truth = "The parameters were the means in the main mode of that study's posterior."
        draws = _mean(draws)
    like = (
        "the arms, covariates, visits and missing results of individuals resampled from a study of "
        f"{len(fit.panel.ids):,}"
    )
    return _power(fit.model, design, draws, options, progress, (like, truth))


@takes_options(Options)
@never_traced("cj.sample_posterior on data from cj.simulate")
def power(
    model: BaseModel,
    params: AnyParams,
    individuals: int | Sequence[int],
    *,
    visits: int | Sequence[float],
    missing: float = 0.0,
    dropout: float = 0.0,
    covariates: Mapping[str, ArrayLike] | None = None,
    progress: bool = True,
    **options: object,
) -> Power:
    """Simulate and fit many trials, and say how often they find the effect, each link and the subgroups.

    The result is a `Power`. For trials like a finished study, use `Fit.power`.

    Args:
        model: the trials are simulated from it, and fitted with it.
        params: its true parameters, with or without leading axes of draws.
        visits: the times of the visits since entry, which on a grid count steps; or their number.
        missing: the chance that a result is missing.
        dropout: the chance of leaving for good before each next visit.
        covariates: by name, the values [n] or [n, step] of some typical individuals, who are resampled.
            Unless the treatment is among them, its arms are of equal size: its `levels`, or else 0 and 1.
        progress: whether to show progress and the time that is left, on standard error.
        {options}

    Example:
        >>> import jax, chmm_jax as cj
        >>> model = cj.Model((2,), treatment="arm")
        >>> params = cj.sample_prior(jax.random.key(0), model)
        >>> found = cj.power(model, params, 40, visits=4, trials=2, progress=False)
        >>> found.table[["individuals", "effect_scale", "trials"]].values.tolist()
        [[40.0, 1.0, 2.0], [40.0, 0.0, 2.0]]
    """
    draws = checked_draws(model, params)
    chosen = Options.of(model, options | {"individuals": individuals})
    truth = "The parameters were given."
    if chosen.truth == "draws":
        if len(draws.weights) == 1:
            raise InputError(
                'truth is "draws", but params is one value. Pass draws of it, or leave truth out.'
            )
        truth = "Each had its own draw of the given parameters, so the shares are assurances."
    elif len(draws.weights) > 1:
        draws, truth = _mean(draws), "The parameters were the means of the given draws."
    rng = np.random.default_rng(chosen.seed)
    study = planned_study(
        model, visits, missing, dropout, {} if covariates is None else covariates, rng
    )
    design = Design.of(model, study, draws, rng)
    # What the model leaves to the data is set once, as a plan of analysis would set it.
    pilot = design.simulated(rng.integers(2**32, size=2, dtype=np.uint32), taken(draws, 0))
    like = (
        f"{visits if np.ndim(visits) == 0 else np.size(visits)} visits, {100 * missing:g}% of the results "
        f"missing, and {100 * dropout:g}% dropping out before each next visit"
    )
    return _power(scaling.resolved(model, pilot), design, draws, chosen, progress, (like, truth))
