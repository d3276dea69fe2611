"""The choice of clusters, states and coupling, and cross-validation over individuals."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from chmm_jax.chains import placement
from chmm_jax.chains.registry import APPROXIMATIONS
from chmm_jax.errors import InputError, check_choice, check_count, never_traced
from chmm_jax.model import space, ties
from chmm_jax.model.models import Model, without_coupling
from chmm_jax.model.priors import hashable
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.inputs import Inputs, Observations
from chmm_jax.posterior import pointwise, scores
from chmm_jax.results.wording import counted, joined
from chmm_jax.runtime import batching, threads
from chmm_jax.sampling import mode_shares
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings
from chmm_jax.storage.checkpoint import check_hosts_agree
from chmm_jax.workflow.fitted import Fit
from chmm_jax.workflow.fitting import complete

_NEGLIGIBLE_ELPD = 4.0

States = int | tuple[int, ...]
Key = int | tuple[States | str, ...]
COUPLINGS = ("separate", "shared", "none")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """A comparison of models.

    Each is known by its number of clusters, or by a tuple (states, clusters, coupling) of what was compared.

    Attributes:
        num_clusters: that of the smallest model that is not clearly worse than the best.
        table: for each model, its `elpd`, its `difference` from the best, and their errors.
        scores: each model's `Score`.
        fits: each model's `Fit` to all the data; empty for "kfold".
        warnings: reasons to doubt the comparison.
        num_states: that of the same model, as it was given; None if states were not compared.
        coupling: that of the same model; None if it was not compared.
    """

    num_clusters: int
    table: pd.DataFrame
    scores: dict[Key, scores.Score]
    fits: dict[Key, Fit]
    warnings: tuple[str, ...]
    num_states: States | None = None
    coupling: str | None = None

    @property
    def preferred(self) -> Key:
        """The preferred model's key in `table`, `scores` and `fits`."""
        return key_of(self.num_states, self.num_clusters, self.coupling)

    def __repr__(self) -> str:
        what = f"number of clusters: {self.num_clusters}, the smallest"
        if self.preferred != self.num_clusters:
            what = f"model: {_spelt(self.preferred)}, the one with the fewest parameters"
        choice = (
            f"Preferred {what} whose elpd is within two standard errors, or within "
            f"{_NEGLIGIBLE_ELPD:g}, of the best."
        )
        return "\n".join(
            [self.table.round(2).to_string(), choice, *(f"- {w}" for w in self.warnings)]
        )


def key_of(states: States | None, clusters: int, coupling: str | None) -> Key:
    """Return a model's key. What was not compared is None."""
    parts = tuple(x for x in (states, clusters, coupling) if x is not None)
    return parts if len(parts) > 1 else clusters


def _parts(key: Key) -> dict[str, Any]:
    """Invert `key_of`."""
    parts = key if isinstance(key, tuple) else (key,)
    names = ("states", "clusters", "coupling")[: 2 + isinstance(parts[-1], str)]
    return dict(zip(names[-len(parts) :], parts, strict=True))


def _spelt(key: Key) -> str:
    words = {
        "states": lambda x: f"{x} states" if isinstance(x, tuple) else counted(x, "state"),
        "clusters": lambda x: counted(x, "cluster"),
        "coupling": lambda x: f"{'no' if x == 'none' else x} coupling",
    }
    return joined([words[name](x) for name, x in _parts(key).items()])


def _listed(name: str, counts: Iterable[States]) -> list[States]:
    if not (listed := list(counts) if isinstance(counts, Iterable) else []):
        raise InputError(f"{name} is {counts!r}. Pass the counts to compare, as in range(2, 5).")
    return listed


def _with_coupling(model: BaseModel, coupling: str | None) -> BaseModel:
    """Any ties of the coupling that the model has give way to the one that is compared."""
    if coupling is None:
        return model
    check_choice("coupling", coupling, COUPLINGS)
    if not isinstance(model, Model) or len(model.num_states) < 2:
        raise InputError(
            "Only a Model of several processes has a coupling to compare. Leave that out."
        )
    if coupling == "none":
        return without_coupling(model)
    tied: list = ties.without(model.given_ties, "coupling")
    tied += [{"parameter": "coupling"}] * (coupling == "shared")
    return dataclasses.replace(model, tied=tied)


def _candidates(
    model: BaseModel,
    clusters: Iterable[int],
    states: Iterable[States] | None,
    coupling: Iterable[str] | None,
) -> dict[Key, BaseModel]:
    """Return the models to compare, by their keys."""
    clusters = sorted({check_count("clusters", count) for count in _listed("clusters", clusters)})
    counts = [None] if states is None else list(map(hashable, _listed("states", states)))
    kinds = (
        [None] if coupling is None else [coupling] if isinstance(coupling, str) else list(coupling)
    )
    processes = len(model.num_states)
    found: dict[Key, BaseModel] = {}
    for given, m, kind in itertools.product(counts, clusters, kinds or [None]):
        if m == 1 and kind == "separate" and "shared" in kinds:  # They are the same model.
            continue
        each = model.num_states if given is None else given
        each = each if isinstance(each, tuple) else (check_count("states", each),) * processes
        if len(each) != processes:
            raise InputError(
                f"states holds {given}. Pass one number, or one for each of {processes} processes."
            )
        sized = dataclasses.replace(model, num_states=each, num_clusters=m)
        found[key_of(given, m, kind)] = _with_coupling(sized, kind)
    return found


def _on_the_devices(options: dict) -> contextlib.AbstractContextManager:
    return placement.as_default(options.get("devices"))


def _run(data: Observations, model: BaseModel, options: dict[str, Any]) -> Run:
    """Plan a run of fixed length. A score needs far fewer draws than the parameters' ESS does."""
    options = dict(options)
    beside = [options.pop(name, None) for name in Inputs._fields[1:]]
    panel = Inputs(data, *beside).panel(model)
    where = {name: options.pop(name) for name in ("devices", "split") if name in options}
    asked = Settings.of(options)
    settings = dataclasses.replace(asked, num_samples=asked.num_samples or 300)
    run = Run(model, panel, settings, **where)
    if asked.num_samples is None and "thin" not in options:
        run.settings = dataclasses.replace(run.settings, thin=run.sampler.thin_for_a_score)
    check_hosts_agree(run)
    return run


@never_traced("cj.sample_posterior, and score its draws with cj.log_likelihood")
def kfold(
    data: Observations, model: BaseModel, num_folds: int = 5, **options: object
) -> scores.Score:
    """Return the paper's held-out likelihood, with individuals split at random into folds.

    `data` is a `Panel` or integers [N, T, D], and the result is a `Score`. `options` are those of
    `cj.fit`. By default each chain keeps 300 draws.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> brief = dict(num_chains=2, num_warmup=20, num_samples=20, num_starts=1)
        >>> score = cj.kfold(observations, model, 2, **brief)
        >>> score.fold_nll.shape
        (2,)
    """
    with _on_the_devices(options):
        return _cross_validated(_run(data, model, options), check_count("num_folds", num_folds, 2))


@never_traced("cj.sample_posterior, and score its draws with cj.log_likelihood")
def select(
    data: Observations,
    model: BaseModel,
    clusters: Iterable[int] = (1, 2, 3, 4),
    *,
    states: Iterable[States] | None = None,
    coupling: Iterable[str] | None = None,
    criterion: str = "loo",
    num_folds: int = 5,
    progress: bool = True,
    **options: object,
) -> Selection:
    """Fit `model` with each number of `clusters`, and prefer the smallest that predicts as well.

    With `states`, each of those numbers of states is tried with each number of clusters. One holds for
    every process, and a tuple gives each process its own. With `coupling`, so is each of "separate" for
    each cluster, "shared" by all clusters, and "none" that it lists.

    `data` is a `Panel` or integers [N, T, D], and the result is a `Selection`. `criterion` is "loo",
    "waic" or "kfold". `options` are those of `cj.fit`; by default each chain keeps 300 draws, which is
    enough for a score but seldom for a final fit.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> brief = {"num_chains": 2, "num_warmup": 20, "num_samples": 20, "num_starts": 1}
        >>> cj.select(observations, model, clusters=(1, 2), **brief).table.index.tolist()
        [1, 2]
    """
    check_choice("criterion", criterion, ("loo", "waic", "kfold"))
    models = _candidates(model, clusters, states, coupling)
    with _on_the_devices(options):
        runs = {key: _run(data, one, options) for key, one in models.items()}
        first = next(iter(runs.values()))
        sizes = {key: space.num_free(run.model) for key, run in runs.items()}
        sampler = first.settings.sampler
        if criterion == "kfold":
            found = {key: _cross_validated(run, num_folds) for key, run in runs.items()}
            return compare(found, {}, sampler, sizes)
        if len(first.panel.ids) > pointwise.MOST_INDIVIDUALS:
            raise InputError(
                f"{criterion} needs the stored log-likelihoods, which are kept for at most "
                f"{pointwise.MOST_INDIVIDUALS:,} individuals. Use the criterion kfold, or a sample."
            )
        both = _fitted(runs, sizes, criterion, progress)
    fits = {key: fit for key, (fit, _) in both.items()}
    return compare({key: score for key, (_, score) in both.items()}, fits, sampler, sizes)


def _fitted(
    runs: dict[Key, Run], sizes: Mapping[Key, int], criterion: str, progress: bool
) -> dict[Key, tuple[Fit, scores.Score]]:
    """Fit and score. Quick fits go side by side, since compiling leaves cores idle."""
    at_once = 1
    if batching.is_one_cpu() and all(run.is_quick for run in runs.values()):
        at_once = max(threads.num_cores() // 2, 2)
    largest_first = sorted(runs, key=lambda key: -sizes[key])

    def fitted(key: Key) -> tuple[Fit, scores.Score]:
        fit = complete(runs[key], progress and (at_once == 1 or key == largest_first[0]))
        return fit, getattr(fit, criterion)()

    # An interrupt waits for any other threads, so a slow fit stays on this one.
    each = (
        threads.in_parallel(fitted, largest_first, at_once)
        if at_once > 1
        else map(fitted, largest_first)
    )
    found = dict(zip(largest_first, each, strict=True))
    return {key: found[key] for key in runs}


def compare(
    by_count: dict[Key, scores.Score],
    fits: dict[Key, Fit],
    sampler: str = "auto",
    sizes: Mapping[Key, int] | None = None,
) -> Selection:
    """Tabulate scores of the same individuals, and choose the smallest that is near the best.

    `sizes` are the models' numbers of parameters. Without them, the lowest key counts as the smallest.
    """
    best = max(by_count.values(), key=lambda score: score.elpd)
    rows = {key: _row(score, best) for key, score in by_count.items()}
    warnings = [text for key, score in by_count.items() for text in _doubts(_spelt(key), score)]
    if sampler in APPROXIMATIONS:
        warnings.append(f"These posteriors are approximate: {APPROXIMATIONS[sampler]}.")
    keys = list(rows)
    index = pd.Index(keys).set_names(list(_parts(keys[0])))
    table = pd.DataFrame(list(rows.values()), index)
    monte_carlo_error = np.hypot(table["monte_carlo_error"], best.monte_carlo_error)
    noise = np.hypot(table["difference_se"], monte_carlo_error)
    close = -table["difference"] <= np.maximum(2 * noise, _NEGLIGIBLE_ELPD)
    chosen = min(itertools.compress(keys, close), key=lambda key: sizes[key] if sizes else key)
    parts = _parts(chosen)
    others = parts.get("states"), parts.get("coupling")
    return Selection(parts["clusters"], table, by_count, fits, tuple(warnings), *others)


def _row(score: scores.Score, best: scores.Score) -> dict[str, float]:
    difference, error = score.total(score.pointwise - best.pointwise)
    row = {
        "elpd": score.elpd,
        "se": score.standard_error,
        "difference": difference,
        "difference_se": error,
        "monte_carlo_error": score.monte_carlo_error,
    }
    if score.fold_nll is not None:
        row |= {"fold_nll": score.fold_nll.mean(), "fold_nll_sd": score.fold_nll.std(ddof=1)}
    if score.pareto_k is not None:
        row["max_pareto_k"] = score.pareto_k.max()
    if score.r_hat is not None:
        row["r_hat"] = score.r_hat
    return row


def _doubts(model: str, score: scores.Score) -> Iterator[str]:
    if score.pareto_k is not None and score.num_unreliable:
        yield (
            f"With {model}, Pareto k is above {score.max_pareto_k:.2g} for "
            f"{counted(score.num_unreliable, 'individual')}. Use kfold."
        )
    if score.monte_carlo_error > _NEGLIGIBLE_ELPD:
        yield f"With {model} the likelihood is a noisy estimate. kfold suffers least from that."
    if not score.search_converged:
        yield (
            f"With {model} the search may have missed the best mode, so the score may be too low. Raise "
            "num_starts."
        )
    if score.other_modes:
        yield (
            f"With {model} the chains sit in different modes. The score uses the best alone, and leaves out "
            f"{score.other_modes:.0%} of the draws."
        )
    elif score.r_hat is not None and not score.r_hat < 1.05:
        yield f"With {model} the chains disagree on the likelihood. Draw more samples."


class _Fold(NamedTuple):
    """The scores of the held-out individuals, and how far the fit without them can be trusted."""

    means: np.ndarray
    error: float
    r_hat: float
    other_modes: float
    search_converged: bool


def _scored(run: Run, is_held_out: np.ndarray, size: int) -> _Fold:
    """Refit without some individuals, and score them in a group that is filled up to `size`."""
    training, model = run.without(is_held_out), run.model
    training.sample()
    params, statistics = training.draws()
    usable = mode_shares.in_one_mode(
        np.asarray(space.flatten(model, params)),
        statistics.get("lp"),
        statistics.get("mode"),
        training.search,
    )
    if not usable.all():
        params = jax.tree.map(lambda x: x[usable][None], params)
    padded = run.data.take(np.resize(np.flatnonzero(is_held_out), size))
    means, error, rhat = scores.averaged(
        pointwise.in_parts(model, params, padded, run.settings.seed)
    )
    is_confirmed = training.search is None or training.search["converged"]
    return _Fold(means[: is_held_out.sum()], error, rhat, 1 - usable.mean(), is_confirmed)


def _cross_validated(run: Run, num_folds: int) -> scores.Score:
    """Refit without each fold of individuals, and score them. `run` must have its counts given.

    All folds have the same shapes, so they share their compilations. Each makes the whole search of `fit`,
    since a fold that missed the best mode would count against the model.
    """
    individuals = len(run.panel.ids)
    folds = scores.assign_folds(np.random.default_rng(run.settings.seed), individuals, num_folds)
    masks, size = folds == np.arange(num_folds)[:, None], -(-individuals // num_folds)
    found = list(batching.side_by_side(lambda x: _scored(run, x, size), masks, run.num_chains))
    parts = np.zeros(individuals)
    for is_held_out, fold in zip(masks, found, strict=True):
        parts[is_held_out] = fold.means
    return scores.Score(
        "kfold",
        parts,
        float(np.linalg.norm([fold.error for fold in found])),
        folds=folds,
        r_hat=float(np.max([fold.r_hat for fold in found])),
        other_modes=float(np.mean([fold.other_modes for fold in found])),
        search_converged=all(fold.search_converged for fold in found),
        **scores.Weights.of(run.panel)._asdict(),
    )
