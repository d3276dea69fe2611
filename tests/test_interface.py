"""No public name, argument or flag goes or changes. `python -m tests.test_interface` records new ones."""

import inspect
import json
import pydoc
import re
from pathlib import Path

import pytest

import chmm_jax as cj
from chmm_jax.cli.main import main
from docs import reference

RECORD = Path(__file__).with_name("interface.json")


def described(parameters):
    """Map each parameter to its position, if it has one, and its default, if it has one."""
    return {
        p.name: [
            place if p.kind == p.POSITIONAL_OR_KEYWORD else None,
            "optional"
            if p.kind == p.VAR_KEYWORD
            else None
            if p.default is p.empty
            else repr(p.default),
        ]
        for place, p in enumerate(parameters or ())
    }


def interface():
    found = {name: described(reference.parameters(item)) for name, item in reference.public()}
    for name, command in main.commands.items():
        found[f"chmm-jax {name}"] = {
            flag: [None, None if option.required else "optional"]
            for option in command.params
            for flag in option.opts
        }
    return found


def is_kept(default, now):
    """A default such as `Priors(...)` may gain fields at its end."""
    return default in (None, now) or (
        default.endswith(")") and str(now).startswith(f"{default[:-1]}, ")
    )


def breaks(before, now):
    for name, parameters in before.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        for parameter, (place, default) in parameters.items():
            if parameter not in now[name]:
                yield f"{name} lost {parameter}"
            elif place not in (None, now[name][parameter][0]):
                yield f"{name} moved {parameter}"
            elif not is_kept(default, now[name][parameter][1]):
                yield f"{name} changed the default of {parameter}"
        for parameter in now[name].keys() - parameters.keys():
            if now[name][parameter][1] is None and name.startswith(("cj.", "chmm-jax")):
                yield f"{name} now needs {parameter}"


def test_the_recorded_interface_is_whole_and_nothing_is_unrecorded():
    recorded, now = json.loads(RECORD.read_text()), interface()
    assert not list(breaks(recorded, now))
    assert recorded == now, "Record the additions with: python -m tests.test_interface"


@pytest.mark.parametrize(
    ("changed", "count"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, 0),
        (lambda a: 0, 1),
        (lambda a, *, b=1: 0, 1),
        (lambda a, b=2: 0, 1),
        (lambda a, b=1, *, c: 0, 1),
    ],
)
def test_a_break_is_told_from_an_addition(changed, count):
    before, now = (
        {"cj.f": described(inspect.signature(f).parameters.values())}
        for f in (lambda a, b=1: 0, changed)
    )
    assert len(list(breaks(before, now))) == count
    assert list(breaks(before, {})) == ["cj.f is gone"]


def test_everything_public_is_documented_and_typed():
    # A dataclass or a named tuple without a docstring is given its signature as one.
    docstrings = {name: reference.docstring(item) for name, item in reference.public()}
    assert not [
        name for name, text in docstrings.items() if not text or re.fullmatch(r"\w+\(.*\)", text)
    ]
    assert Path(cj.__file__).with_name("py.typed").exists()


def test_the_reference_has_every_name_that_the_manual_uses():
    listed = dict(reference.public())
    known = {("cj", name) for name in cj.__all__}
    for variable, kinds in reference.VARIABLES.items():
        for kind in kinds:
            prefix = f"cj.{kind.__name__}."
            members = [name.removeprefix(prefix) for name in listed if name.startswith(prefix)]
            fields = [parameter.name for parameter in reference.parameters(kind)]
            known |= {(variable, name) for name in members + fields}
    used = reference.names_in_the_manual()
    assert {("cj", "fit"), ("fit", "risk"), ("fit", "incidence"), ("panel", "notes")} <= used
    assert not used - known
    assert "### cj.Fit.risk\n\n`cj.Fit.risk(horizon=None" in reference.entries()


def test_a_new_method_of_a_fit_is_listed_unasked(monkeypatch):
    monkeypatch.setattr(cj.Fit, "prevalence", lambda self: None, raising=False)
    assert "cj.Fit.prevalence" in dict(reference.public())


def test_help_shows_the_whole_interface_of_a_kernel():
    shown = pydoc.render_doc(cj.particle_gibbs, renderer=pydoc.plaintext)
    assert all(word in shown for word in ("num_particles", "init", "build_kernel", "filter", ">>>"))


if __name__ == "__main__":
    if RECORD.exists() and (found := list(breaks(json.loads(RECORD.read_text()), interface()))):
        raise SystemExit("\n".join(found))
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
