"""Ties and priors of chosen entries: what a user writes, and what that makes of each block.

`constrained` is the one place where a block's entries come to share a parameter, get a prior of their own, or
are held at one as the coefficients of an offset.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import coo_array, csgraph

from chmm_jax.errors import InputError, check_keys, check_positive, suggestion
from chmm_jax.model.blocks import Block, ClusterContrast, Contrast
from chmm_jax.model.constraints import Name
from chmm_jax.model.formulas.predictor import Predictor
from chmm_jax.model.params import Params
from chmm_jax.model.priors import hashable
from chmm_jax.model.simplex import Simplex

STATE_AXES = ("state", "from_state", "to_state", "source_state")
AXES = ("cluster", "process", "source", "channel", "term", "cause", "symbol", *STATE_AXES)
_PARAMETERS = [name for name in Params._fields if name not in ("weights", "random_effect")]


def _listed(value: object) -> tuple:
    return listed if isinstance(listed := hashable(value), tuple) else (listed,)


@dataclasses.dataclass(frozen=True)
class Entries:
    """Some entries of the parameters.

    Attributes:
        parameter: the fields of `Params`; or none, for all that have the axes.
        chosen: pairs of an axis and the places on it. Along any other axis, all are chosen.
    """

    parameter: tuple[str, ...]
    chosen: tuple[tuple[str, tuple[Name, ...]], ...]

    @classmethod
    def of(cls, field: str, item: object) -> Self:
        """Read a mapping such as {"parameter": "intercept", "process": "nares"}."""
        if isinstance(item, cls):
            return item
        if not isinstance(item, Mapping):
            raise InputError(
                f"{field} holds {item!r}. Pass mappings such as {{'parameter': 'coupling'}}."
            )
        own = [x.name for x in dataclasses.fields(cls)[2:]]
        check_keys(field, item, ("parameter", *own, *AXES))
        parameters = _listed(item.get("parameter", ()))
        for name in set(parameters) - set(_PARAMETERS):
            raise InputError(
                f"{field} names the parameter {name!r}.{suggestion(name, _PARAMETERS)} Use one of "
                f"{', '.join(_PARAMETERS)}."
            )
        chosen = tuple((axis, _listed(item[axis])) for axis in AXES if axis in item)
        return cls(parameters, chosen, **{name: item[name] for name in own if name in item})

    def as_mapping(self) -> dict[str, object]:
        """Invert `of`."""
        own = {x.name: getattr(self, x.name) for x in dataclasses.fields(self)[2:]}
        return ({"parameter": self.parameter} if self.parameter else {}) | dict(self.chosen) | own

    def __str__(self) -> str:
        each = {
            k: x[0] if isinstance(x, tuple) and len(x) == 1 else x
            for k, x in self.as_mapping().items()
        }
        return ", ".join(f"{key} = {value!r}" for key, value in each.items())

    @property
    def has_names(self) -> bool:
        """Whether only a panel can say which entries they are."""
        return any(isinstance(x, str) for axis, own in self.chosen if axis != "term" for x in own)

    def places(self, axis: str) -> tuple[Name, ...]:
        """Return those that are named on an axis."""
        return dict(self.chosen).get(axis, ())


@dataclasses.dataclass(frozen=True)
class Tie(Entries):
    """Entries that are one parameter if they differ only along the axes `over`."""

    over: tuple[str, ...] = ("cluster",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "over", _listed(self.over))
        for axis in set(self.over) - set(AXES) if self.over else [None]:
            raise InputError(
                f"A tie is over {axis!r}.{suggestion(axis, AXES)} Use some of {', '.join(AXES)}."
            )


@dataclasses.dataclass(frozen=True)
class TermPrior(Entries):
    """Entries whose prior keeps its kind, and has this `center` and `scale`, per unit of any covariate."""

    center: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        check_positive("The scale in term_priors", self.scale)
        if not isinstance(self.center, int | float) or not np.isfinite(self.center):
            raise InputError(f"The center in term_priors is {self.center!r}. Pass a finite number.")
        if not self.parameter:
            raise InputError(
                "An entry of term_priors has no parameter. Name one, such as 'ending_effect'."
            )


def as_entries(kind: type[Entries], field: str, value: object) -> tuple:
    """Accept one mapping or a sequence of them."""
    items = value if isinstance(value, list | tuple) else [value]
    return tuple(kind.of(field, item) for item in items)


class Setting(NamedTuple):
    """What the axes of a model's blocks stand for."""

    channel_process: tuple[int, ...]
    predictors: Mapping[str, Predictor]

    def predictor_of(self, block: Block) -> Predictor | None:
        return self.predictors.get(block.axes[1].removesuffix("_term")) if block.axes[1:] else None

    def places(self, block: Block) -> dict[str, Int[np.ndarray, "..."]]:
        """Return each entry's place along each axis. A channel also has the place of its process."""
        names = ("term" if axis.endswith("_term") else axis for axis in block.axes)
        places = dict(zip(names, np.indices(block.shape, sparse=True), strict=True))
        if "channel" in places:
            places["process"] = np.array(self.channel_process)[places["channel"]]
        return places

    def columns(self, block: Block, kind: str) -> Bool[np.ndarray, "..."]:
        """Mark the entries whose term is of a kind that `Predictor.are` knows."""
        if not (predictor := self.predictor_of(block)):
            return np.zeros(block.shape, bool)
        return predictor.are(kind)[self.places(block)["term"]] & block.allowed

    def selected(self, entries: Entries, block: Block) -> Bool[np.ndarray, "..."]:
        """Mark the entries of a block that the model estimates, and that are among these."""
        places = self.places(block)
        is_named = block.name in (entries.parameter or _PARAMETERS)
        if not is_named or any(axis not in places for axis, _ in entries.chosen):
            return np.zeros(block.shape, bool)
        marks = block.estimated & ~self.columns(block, "offset")
        for axis, own in entries.chosen:
            if axis == "term" and (predictor := self.predictor_of(block)):
                own = tuple(
                    q
                    for q, x in enumerate(predictor.columns)
                    if any(x.is_called(str(name)) for name in own)
                )
            marks = marks & np.isin(places[axis], own)
        if isinstance(entries, Tie):
            marks &= any(axis in places for axis in entries.over)
            marks &= ~(self.columns(block, "random") & ("term" in entries.over))
            marks &= bool(entries.parameter) or not isinstance(block, ClusterContrast)
        return marks

    def keys(self, block: Block, over: Sequence[str]) -> Int[np.ndarray, "..."]:
        """Number the entries, so that those which differ only along some axes are equal.

        Over processes, each one's first channel goes with the others' first, and so on.
        """
        places = self.places(block)
        if "channel" in places:
            reads = self.channel_process
            ranks = np.array([reads[:d].count(process) for d, process in enumerate(reads)])
            places["channel"] = ranks[places["channel"]]
            over = (*over, "process") if "channel" in over else over
        keys = np.zeros(block.shape, int)
        for own in (x for axis, x in places.items() if axis not in over):
            keys = keys * (own.max() + 1) + own
        return keys


def _leaders(
    shape: tuple[int, ...], joined: Sequence[tuple[np.ndarray, np.ndarray]]
) -> Int[np.ndarray, "..."]:
    """Return the first entry that each is joined to. Each pair marks some entries, and gives them keys."""
    size, edges = int(np.prod(shape)), [np.zeros((2, 0), int)]
    for marks, keys in joined:
        members = np.flatnonzero(marks)
        _, first, which = np.unique(keys[marks], return_index=True, return_inverse=True)
        edges.append(np.stack([members, members[first[which]]]))
    ends = np.hstack(edges)
    graph = coo_array((np.ones(ends.shape[1], bool), tuple(ends)), (size, size))
    groups = csgraph.connected_components(graph, directed=False)[1]
    return np.unique(groups, return_index=True)[1][groups].reshape(shape)


def _rows_of_log_odds(
    block: Contrast, needed: np.ndarray, whole_rows: Sequence[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Mark the rows that are `needed` as log odds, those tied to them, and tied rows of unlike patterns."""
    pairs = [(np.asarray(marks.any(-1)), keys[..., 0]) for marks, keys in whole_rows]
    leaders = _leaders(block.shape[:-1], pairs).ravel()
    patterns = (block.allowed + 2 * block.dependent).reshape(len(leaders), -1)
    is_needed = (needed | block.is_log_odds).any(-1).ravel() | (patterns != patterns[leaders]).any(
        1
    )
    return np.isin(leaders, leaders[is_needed]).reshape(*block.shape[:-1], 1)


def _check_suits(block: Block, entries: Entries, last: str) -> None:
    named = {axis for axis, _ in entries.chosen} | set(getattr(entries, "over", ()))
    if isinstance(block, Simplex) and (isinstance(entries, TermPrior) or last in named):
        raise InputError(
            f"{block.name} holds rows of probabilities, which cannot take {{{entries}}}. Tie whole rows, "
            f"and set their prior in priors.{block.name}."
        )
    is_scaled = isinstance(entries, TermPrior) and not entries.center and "cluster" not in named
    if isinstance(block, ClusterContrast) and not is_scaled:
        raise InputError(
            f"membership_effect sums to zero over the clusters, so it cannot take {{{entries}}}. A term of "
            "it can only be given another scale."
        )


def constrained(
    block: Block, ties: Sequence[Tie], priors: Sequence[TermPrior], setting: Setting
) -> Block:
    """Return the block with these ties and priors, and with what its offsets and random effects need.

    A random effect acts alike in all clusters.
    """
    marks = {x: own for x in (*ties, *priors) if (own := setting.selected(x, block)).any()}
    is_random, is_offset = (setting.columns(block, kind) for kind in ("random", "offset"))
    if not marks and not (is_random | is_offset).any():
        return block
    last = block.axes[-1]
    joined = {Tie((), ()): (is_random, setting.keys(block, ["cluster"]))}
    centers, scales = np.full((2, *block.shape), np.nan)
    for entries, own in marks.items():
        _check_suits(block, entries, last)
        if isinstance(entries, Tie):
            joined[entries] = (
                own | joined.get(entries, (False,))[0],
                setting.keys(block, entries.over),
            )
        elif isinstance(entries, TermPrior):
            centers[own], scales[own] = entries.center * ~is_random[own], entries.scale
    is_open, ones = block.allowed & ~is_offset, is_offset
    if isinstance(block, Contrast):
        by_move = [x for x in joined if {last, "from_state"} & set(x.over) or x.places(last)]
        needed = np.any([is_random, is_offset, scales > 0, *(joined[x][0] for x in by_move)], 0)
        rows = _rows_of_log_odds(block, needed, [joined[x] for x in joined if x not in by_move])
        block = dataclasses.replace(block, is_log_odds=rows)
        is_open, ones = (x & ~(block.dependent & rows) for x in (is_open, ones))
    leaders = _leaders(block.shape, [(own & is_open, keys) for own, keys in joined.values()])
    is_tied = (leaders.ravel() != np.arange(leaders.size)).any()
    block = dataclasses.replace(
        block,
        allowed=block.allowed & ~is_offset,
        leaders=leaders if is_tied else None,
        offsets=ones if ones.any() else None,
    )
    block.check_ties()
    if np.isnan(scales).all():
        return block
    # A prior for any entry of a tie is that of them all.
    is_chosen = (scales > 0) & is_open
    for values in (centers, scales):
        values.flat[leaders[is_chosen]] = values[is_chosen]
    return block.with_priors(*(np.where(is_open, block.tie(x), np.nan) for x in (centers, scales)))


def check_all_match(
    field: str, listed: Sequence[Entries], blocks: Sequence[Block], setting: Setting
) -> None:
    """Refuse a tie or a prior that acts on nothing, and say what there is."""
    for entries in listed:
        named = [block for block in blocks if block.name in entries.parameter]
        for name in entries.parameter or [None]:
            own = [block for block in named if block.name == name] if name else blocks
            if not any(setting.selected(entries, block).any() for block in own):
                raise InputError(
                    f"{field} holds {{{entries}}}, which matches nothing that the model estimates. "
                    + " ".join(_hints(entries, name, own, setting))
                )
        terms = [
            x
            for block in named or blocks
            for x in (setting.predictor_of(block) or Predictor()).columns
        ]
        for term in entries.places("term"):
            if not any(x.is_called(str(term)) for x in terms):
                known = [x.name for x in terms]
                raise InputError(
                    f"{field} names the term {term!r}.{suggestion(term, known)} Use {', '.join(known)}."
                )


def _hints(
    entries: Entries, name: str | None, own: Sequence[Block], setting: Setting
) -> Iterator[str]:
    if name and not (own and own[0].size):
        yield f"The model has no {name}."
    elif name:
        yield f"The axes of {name} are {', '.join(setting.places(own[0]))}."
        if predictor := setting.predictor_of(own[0]):
            yield f"Its terms are {', '.join(predictor.terms)}."
    yield "Correct it, or leave it out."


def joined_along(block: Block, axis: str) -> Bool[np.ndarray, "place place"]:
    """Mark the pairs of different places on an axis whose entries some tie joins."""
    number, size = block.axes.index(axis), block.shape[block.axes.index(axis)]
    pairs = np.zeros((size, size), bool)
    if block.leaders is not None:
        theirs = np.unravel_index(block.leaders, block.shape)[number]
        pairs[np.indices(block.shape)[number], theirs] = True
    return (pairs | pairs.T) & ~np.eye(size, dtype=bool)


def without(listed: Sequence[Entries], parameter: str) -> list[Entries]:
    """Return ties or priors that leave one parameter alone."""
    kept = [x for x in listed if x.parameter != (parameter,)]
    return [
        dataclasses.replace(x, parameter=tuple(n for n in x.parameter if n != parameter))
        for x in kept
    ]


def is_at_most_shared(block: Block) -> bool:
    """Say whether a block has no tie, or only that which gives all clusters the first one's entries."""
    if block.leaders is None:
        return True
    in_the_first = np.arange(block.leaders.size).reshape(block.shape) % block.leaders[0].size
    return bool((block.leaders == in_the_first)[block.tie(block.estimated) | block.estimated].all())
