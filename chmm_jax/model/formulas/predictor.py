"""A linear predictor: the columns that a list of covariates and some formulas make for one role."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from chmm_jax.errors import InputError, check_keys
from chmm_jax.model.covariates import Covariate, as_covariates, column
from chmm_jax.model.formulas import syntax
from chmm_jax.model.formulas.factors import Steps, Transformed, kind_of
from chmm_jax.model.formulas.syntax import Node, Term
from chmm_jax.numerics.arrays import AnyArray, namespace

KEYS = ("membership", "initial", "transition", "emission", "ending")
"""What a formula can be for, beside a channel."""

ROLES = (*KEYS, "accuracy")
"""What a covariate can act on. "emission" is the measured channels, and "accuracy" the categorical ones."""

_MOST_COLUMNS = 500
_PLACES = {
    "offset": ("transition", "ending", "emission"),
    "random": ("transition", "ending", "emission", "accuracy"),
    "by_state": ("emission", "accuracy"),
}


@dataclasses.dataclass(frozen=True)
class Formula:
    """A formula with the definitions of its covariates. `cj.fit` fills in those that are left out.

    Attributes:
        text: as in "arm * age + bs(weight, df=4) + (1 | centre)".
        covariates: a `Covariate` for any of the columns that it names.
        transformed: what a fit has learnt of its expressions: their centres, scales and knots.
        key: its role or its channel, which the model fills in.

    Example:
        >>> import chmm_jax as cj
        >>> formula = cj.Formula("arm * age", [cj.Covariate("arm", levels=("placebo", "drug"))])
        >>> cj.Model((2,), formulas={"transition": formula}).predictor("transition").terms
        ['arm=drug', 'age', 'arm=drug:age']
    """

    text: str
    covariates: Sequence[Covariate] = ()
    transformed: Sequence[Transformed] = ()
    key: str | int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.text, str):
            raise InputError(f"A formula is {self.text!r}. Pass text such as 'arm * age'.")
        syntax.parse(self.text)
        object.__setattr__(self, "covariates", as_covariates("covariates", self.covariates))
        object.__setattr__(self, "transformed", tuple(map(_as_transformed, self.transformed)))

    @property
    def terms(self) -> tuple[Term, ...]:
        return syntax.parse(self.text)

    @property
    def nodes(self) -> list[Node]:
        """Its factors, each once."""
        return list(dict.fromkeys(node for term in self.terms for node in term.factors))

    @property
    def variables(self) -> list[Covariate]:
        """The covariates that it reads, but not its groups."""
        names = dict.fromkeys(name for node in self.nodes for name in node.columns)
        known = {covariate.name: covariate for covariate in self.covariates}
        return [known.get(name) or Covariate(name) for name in names]

    def factor(self, node: Node) -> Covariate:
        if (kind := kind_of(node)) is Covariate:
            return next(x for x in self.variables if x.name == node.columns[0])
        return next((x for x in self.transformed if x.name == node.text), None) or kind(node.text)

    def for_the_hazards(self) -> "Formula":
        """Return that of its plain terms, which act on the endings too unless those have their own."""
        plain = (term for term in self.terms if term.kind == "plain" and not term.group)
        text = " + ".join(":".join(node.text for node in term.factors) for term in plain)
        return Formula(text or "1", self.covariates, self.transformed, "ending")


def _as_transformed(item: Transformed | dict) -> Transformed:
    if not isinstance(item, dict):
        return item
    kind = kind_of(syntax.expression(str(item.get("name"))))
    check_keys("transformed", item, [field.name for field in dataclasses.fields(kind)])
    return kind(**item)  # type: ignore[return-value]


def as_formulas(value: object) -> tuple[Formula, ...]:
    """Accept a mapping from roles and channels to text or `Formula`s, or a list of their descriptions."""
    if isinstance(value, Mapping):
        given = ((key, x if isinstance(x, Formula) else Formula(x)) for key, x in value.items())
        return tuple(dataclasses.replace(formula, key=key) for key, formula in given)
    if not isinstance(value, list | tuple) or not all(isinstance(x, Formula | dict) for x in value):
        raise InputError(
            f"formulas is {value!r}. Pass a mapping such as {{'transition': 'arm * age'}}."
        )
    for item in value:
        if isinstance(item, dict):
            check_keys("formulas", item, [field.name for field in dataclasses.fields(Formula)])
    return tuple(x if isinstance(x, Formula) else Formula(**{"text": None} | x) for x in value)


def check_formulas(
    formulas: Sequence[Formula], predictors: Mapping[str, "Predictor"], channels: int
) -> None:
    """Refuse a key that is repeated or no channel, and a kind of term where it has no meaning."""
    keys = [formula.key for formula in formulas]
    for key in keys:
        if keys.count(key) > 1 or not (
            isinstance(key, str) or (type(key) is int and 0 <= key < channels)
        ):
            raise InputError(
                f"formulas has the key {key!r}. Give one formula each to any of {', '.join(KEYS)} and the "
                f"{channels} channels."
            )
    for role, predictor in predictors.items():
        for own in predictor.columns:
            kind = "random" if own.group else own.kind
            if role not in _PLACES.get(kind, ROLES):
                raise InputError(
                    f"The term {own.name!r} cannot act on {role}. It is for {', '.join(_PLACES[kind])}, "
                    "where emission means a measured channel. Leave it out."
                )


class Column(NamedTuple):
    """One column of a predictor, which the outputs call a term.

    Attributes:
        factors: it is the product of one column of each.
        are_whole, places: for each factor, how it is coded, and which of its columns that is.
        kind, group: those of its `syntax.Term`.
        channels: in a predictor of channels, those on which it acts.
    """

    name: str
    factors: tuple[Covariate, ...]
    are_whole: tuple[bool, ...]
    places: tuple[int, ...]
    kind: str = "plain"
    group: str | None = None
    channels: tuple[int, ...] = ()

    @property
    def is_fixed_effect(self) -> bool:
        return self.kind != "offset" and self.group is None

    @property
    def is_main_effect(self) -> bool:
        """Whether it is one covariate, or one of its levels."""
        return self.is_fixed_effect and [type(x) for x in self.factors] == [Covariate]

    @property
    def covariate_names(self) -> list[str]:
        return [name for factor in self.factors for name in factor.reads]

    def is_called(self, name: str) -> bool:
        """Say whether a name is its own, or that of its whole term in a formula."""
        whole = ":".join(x.name for x in self.factors) or "1"
        names = (
            self.name,
            f"{whole} | {self.group}" if self.group else whole,
            f"{self.kind}({whole})",
        )
        wanted = _plainly(name)
        if wanted.startswith("(") and "|" in wanted:
            wanted = wanted[1:-1]
        is_unresolved = any(
            type(x) is Covariate and x.levels is None and x.scale is None for x in self.factors
        )
        parts = sorted(wanted.split(":"))
        return any(parts == sorted(_plainly(x).split(":")) for x in names) or (
            is_unresolved
            and [x.partition("=")[0] for x in parts] == sorted(_plainly(whole).split(":"))
        )


def _plainly(text: str) -> str:
    return "".join(text.split()).replace("`", "")


def _columns(
    factors: Sequence[Covariate], are_whole: Sequence[bool], term: Term, channels: Sequence[int]
) -> Iterator[Column]:
    labels = [enumerate(x.labels(whole)) for x, whole in zip(factors, are_whole, strict=True)]
    for choice in itertools.islice(itertools.product(*labels), _MOST_COLUMNS + 1):
        name = ":".join(label for _, label in choice) or "1"
        name = name if term.kind == "plain" else f"{term.kind}({name})"
        name = f"{name} | {term.group}" if term.group else name
        coding = tuple(factors), tuple(are_whole), tuple(place for place, _ in choice)
        yield Column(name, *coding, term.kind, term.group, tuple(channels))


def _columns_of_formula(formula: Formula, channels: Sequence[int]) -> Iterator[Column]:
    """As in R, a factor of an interaction is coded whole unless the rest of it is a term too.

    The origin of an offset or of a random slope is the user's, so numbers there are not centred.
    """
    present = {
        frozenset(term.factors)
        for term in formula.terms
        if term.kind != "offset" and not term.group
    }
    for term in formula.terms:
        factors = [formula.factor(node) for node in term.factors]
        rests = (frozenset(term.factors) - {node} for node in term.factors)
        are_whole = [bool(rest) and rest not in present for rest in rests]
        if term.kind == "offset" or term.group:
            are_whole = [len(x.labels(True)) == 1 for x in factors]
        yield from _columns(factors, are_whole, term, channels)


@dataclasses.dataclass(frozen=True)
class Predictor:
    """It is false if it has no columns. Its numbers may be traced, so it keeps nothing that it computes.

    Attributes:
        covariates: all that it reads, but for its groups.
    """

    columns: tuple[Column, ...] = ()
    covariates: tuple[Covariate, ...] = ()

    @classmethod
    def of(
        cls,
        listed: Sequence[Covariate],
        channels: Sequence[int],
        formulas: Sequence[tuple[Formula, Sequence[int]]],
    ) -> "Predictor":
        """Join a list of covariates that acts on some `channels`, and formulas that each act on theirs."""
        found: dict[tuple, Column] = {}
        plain = (_columns([x], [False], Term(()), channels) for x in listed)
        for new in itertools.chain(*plain, *itertools.starmap(_columns_of_formula, formulas)):
            # Each formula has random effects of its own.
            key = new.name, new.kind, new.are_whole, new.group and new.channels
            both = {*new.channels, *found.get(key, new).channels}
            found[key] = found.get(key, new)._replace(channels=tuple(sorted(both)))
            if len(found) > _MOST_COLUMNS:
                raise InputError(
                    f"The formulas make over {_MOST_COLUMNS} columns. Use fewer interactions or levels."
                )
        variables = [*listed, *(x for formula, _ in formulas for x in formula.variables)]
        by_name = {x.name: x for x in reversed(variables)}
        covariates = tuple(by_name[name] for name in dict.fromkeys(x.name for x in variables))
        return cls(tuple(found.values()), covariates)

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def terms(self) -> list[str]:
        """The columns' names. Where two channels make different columns of one name, a number follows it."""
        names = [x.name for x in self.columns]
        return [
            f"{name} ({names[: q + 1].count(name)})" if names.count(name) > 1 else name
            for q, name in enumerate(names)
        ]

    @property
    def factors(self) -> list[Covariate]:
        """Those of its fixed effects, each once."""
        fixed = (x for x in self.columns if x.is_fixed_effect)
        return list({factor.name: factor for x in fixed for factor in x.factors}.values())

    @property
    def changes(self) -> list[tuple[str, float | None]]:
        """Pairs of a covariate and a value at which some column jumps; or None if one follows it smoothly."""
        found: list[tuple[str, float | None]] = []
        for factor in (x for own in self.columns for x in own.factors):
            if isinstance(factor, Steps) and factor.argument.kind == "column":
                found += [(factor.argument.columns[0], cut) for cut in factor.cuts]
            else:
                found += [(name, None) for name in factor.reads]
        return list(dict.fromkeys(found))

    @property
    def units(self) -> Float[AnyArray, " Q"]:
        """The change in each column whose effect has the prior."""
        units = [
            functools.reduce(
                operator.mul, (x.unit for x in own.factors if own.kind != "offset"), 1.0
            )
            for own in self.columns
        ]
        return namespace(*units).array(units)

    def are(self, kind: str) -> Bool[np.ndarray, " Q"]:
        """Mark the columns of a kind of term, or the "random" ones."""
        return np.array(
            [x.group is not None if kind == "random" else x.kind == kind for x in self.columns]
        )

    def acts_on(self, num_channels: int) -> Bool[np.ndarray, "Q D"]:
        return np.array([np.isin(range(num_channels), x.channels) for x in self.columns])

    def design(
        self, values: Mapping[str, AnyArray] | None, shape: tuple[int, int], steps: int
    ) -> Float[AnyArray, "steps Q N"]:
        """Return the columns at the first steps. Those of random effects lack the effects themselves."""

        def given(name: str) -> AnyArray:
            return column(name, values, shape)[:, :steps]

        @functools.cache
        def coded(name: str, kind: str, is_whole: bool) -> list[AnyArray]:
            factor = factors[name, kind]
            return factor.coded(factor.values(given), is_whole)

        factors = {(x.name, type(x).__name__): x for own in self.columns for x in own.factors}
        parts = []
        for own in self.columns:
            each = zip(own.factors, own.are_whole, own.places, strict=True)
            columns = (coded(x.name, type(x).__name__, whole)[place] for x, whole, place in each)
            parts.append(functools.reduce(operator.mul, columns, np.ones((1, 1))))
        xp = namespace(*parts)
        stacked = xp.stack([xp.broadcast_to(part, (shape[0], steps)).T for part in parts], axis=1)
        return stacked.astype(jnp.result_type(float))
