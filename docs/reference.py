"""Lists the public interface, and makes the reference from its docstrings when the site is built."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import chmm_jax as cj
from chmm_jax.algorithms import Kernel
from chmm_jax.kernels import (
    adaptive_metropolis,
    collapsed_hmc,
    collapsed_nuts,
    ensemble_hmc,
    mixture,
    process_gibbs,
)
from chmm_jax.latent.online import Belief
from chmm_jax.latent.smoothing import Smoothed
from chmm_jax.latent.stack import Filtered
from chmm_jax.model.simulation import Simulation
from chmm_jax.modes.peaks import Mode
from chmm_jax.modes.search import Search
from chmm_jax.posterior.scores import Score
from chmm_jax.pure.fit import PosteriorSample
from chmm_jax.results.answers.overview import Answers
from chmm_jax.results.membership import Separation
from chmm_jax.results.power import Power
from chmm_jax.results.summary import Finding, Verdict
from chmm_jax.workflow.selection import Selection

ROOT = Path(__file__).parents[1]
RETURNED = (
    Simulation,
    Filtered,
    PosteriorSample,
    Smoothed,
    Belief,
    mixture.MixtureState,
    mixture.MixtureInfo,
    process_gibbs.ProcessGibbsInfo,
    collapsed_nuts.CollapsedNUTSState,
    collapsed_nuts.CollapsedNUTSInfo,
    collapsed_hmc.CollapsedHMCState,
    collapsed_hmc.CollapsedHMCInfo,
    ensemble_hmc.EnsembleHMCState,
    ensemble_hmc.EnsembleHMCInfo,
    adaptive_metropolis.AdaptiveMetropolisState,
    adaptive_metropolis.AdaptiveMetropolisInfo,
    Verdict,
    Finding,
    Answers,
    Separation,
    Score,
    Selection,
    Power,
    Search,
    Mode,
)
"""Types that are only received. Their fields are public, but not where they live or how to make one."""

_INTERNAL = {
    cj.Fit: (
        *("binned", "distinct_clusters", "drawn_effect", "drawn_incidence", "drawn_quantities"),
        *("mode_table", "once", "parameter_table", "population", "replicated", "sample"),
        *("tested_conclusions", "testing_channels", "typical_ess"),
    ),
    cj.Family: ("has_ratios", "log_unit", "name", "placeholder", "untraced", "zero"),
    Answers: ("by_question",),
    Power: ("by_question",),
    Score: ("num_unreliable",),
}
"""The members of these classes that only the package uses. All their others are public."""

VARIABLES = {"fit": (cj.Fit,), "panel": (cj.Panel,), "model": (cj.Model, cj.JointModel)}
"""What the manual calls an instance of each class."""


@cache
def names_in_the_manual() -> frozenset[tuple[str, str]]:
    """Return each `cj.X`, `fit.X`, `panel.X` and `model.X` of the README, the manual and the examples."""
    files = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py")]
    text = "\n".join(file.read_text("utf-8") for file in files)
    pattern = rf"(?<![\w/-])(cj|{'|'.join(VARIABLES)})\.(?=([A-Za-z]\w*))"
    is_a_file = {"md", "nc", "py"}.__contains__
    return frozenset(found for found in re.findall(pattern, text) if not is_a_file(found[1]))


def _methods_and_properties(kind: type) -> list[str]:
    """Return those that the package defines for a class or its bases."""
    return sorted(
        {
            name
            for base in kind.__mro__
            if base.__module__.startswith("chmm_jax")
            for name, member in vars(base).items()
            if not name.startswith("_")
            and (inspect.isfunction(member) or isinstance(member, property | cached_property))
        }
    )


def _members(item: object) -> list[str]:
    """Return the public members of an object.

    Those of a result, and those that a family of one's own may define, are public unless they are named
    as internal. The other classes mostly serve the package, so a member is public if the manual uses it or
    its docstring has an example.
    """
    if isinstance(item, ModuleType):
        return item.__all__
    if isinstance(item, Kernel):
        parts = (name for name, part in vars(item).items() if callable(part))
        return [name for name in parts if not name.startswith("_") and name != "as_top_level_api"]
    if not isinstance(item, type):
        return []
    names = _methods_and_properties(item)
    if item in _INTERNAL or item in RETURNED:
        unlisted = (*_INTERNAL.get(item, ()), *getattr(item, "public_fields", ()))
        return [name for name in names if name not in unlisted]
    used = {name for owner, name in names_in_the_manual() if item in VARIABLES.get(owner, ())}
    return [name for name in names if name in used or ">>>" in docstring(getattr(item, name))]


def public() -> Iterator[tuple[str, Any]]:
    """Yield every public name and its object, each followed by its members."""
    named = {f"cj.{name}": getattr(cj, name) for name in cj.__all__}
    for name, item in (named | {kind.__name__: kind for kind in RETURNED}).items():
        yield name, item
        yield from ((f"{name}.{member}", getattr(item, member)) for member in _members(item))


def parameters(item: Any) -> list[inspect.Parameter] | None:
    """Return the parameters without annotations, or None for what is not called."""
    if not callable(item) or item in (cj.InputError, cj.ReadingWarning):
        return None
    if item is cj.Fit or item in RETURNED:
        names = getattr(item, "public_fields", None) or getattr(item, "_fields", None)
        names = names or [f.name for f in dataclasses.fields(item)]
        return [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    listed = inspect.signature(item).parameters.values()
    return [p.replace(annotation=p.empty) for p in listed if p.name != "self"]


def _default(value: Any) -> Any:
    return (
        type("Shown", (), {"__repr__": lambda _: "Priors()"})() if value == cj.Priors() else value
    )


def docstring(item: Any) -> str:
    """Return what describes a public object. For a kernel, that is the function behind its name."""
    return inspect.getdoc(item.as_top_level_api if isinstance(item, Kernel) else item) or ""


def _markdown(docstring: str) -> str:
    """Turn the sections of a docstring into lists, and its example into a block of code."""
    text, _, example = docstring.partition("\nExample:\n")
    text = re.sub(r"^(Args|Attributes|Returns|Raises):$", r"*\1*\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    (\w+(?:, \w+)*): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^    ", "", text.replace("\n        ", "\n  "), flags=re.MULTILINE)
    return f"{text}\n```pycon\n{textwrap.dedent(example)}\n```" if example else text


def entries() -> str:
    """Return the entry of every public name, in Markdown."""
    sections = []
    for name, item in public():
        sections.append(f"{'#' * (2 + name.removeprefix('cj.').count('.'))} {name}\n")
        if (listed := parameters(item)) is not None:
            shown = inspect.Signature([p.replace(default=_default(p.default)) for p in listed])
            is_record = item is cj.Fit or item in RETURNED
            sections.append(
                f"Fields: `{str(shown)[1:-1]}`\n" if is_record else f"`{name}{shown}`\n"
            )
        sections.append(_markdown(docstring(item)) + "\n")
    return "\n".join(sections)


if __name__ == "__main__":
    print(entries())
