"""One declaration gives an option its keyword, its check, its flag and its help."""

import dataclasses
import inspect

import click
import pytest
from click.testing import CliRunner

import chmm_jax as cj
from chmm_jax import options
from chmm_jax.cli.flags import Command, flags_of


@dataclasses.dataclass
class Table:
    num_knots: int = options.declare(
        3, options.TIMES, options.count(2), "Knots of `spline`.", "Evenly spaced.", flag="knots"
    )
    spline: str | None = options.declare(None, options.MAIN, options.choice("a", "b"), "A basis.")


def test_a_declaration_gives_the_keyword_and_its_check():
    @options.takes_options(Table)
    def smooth(x, **given):
        """Smooth.

        Args:
            {options}
        """

    assert str(inspect.signature(smooth)) == "(x, *, num_knots: int = 3, spline: str | None = None)"
    assert "    num_knots: knots of `spline`. Evenly spaced.\n" in smooth.__doc__
    with pytest.raises(cj.InputError, match="at least 2"):
        options.checked(Table, "smooth", {"num_knots": 1})


def test_a_declaration_gives_the_flag_and_its_help():
    @click.command(cls=Command)
    @flags_of(Table)
    def smooth(**given):
        print(sorted(given.items()))

    def output(*arguments):
        return " ".join(CliRunner().invoke(smooth, arguments).output.split())

    assert output("--knots", "5") == "[('num_knots', 5), ('spline', None)]"
    assert "Times: --knots N Knots of --spline. [default: 3]" in output("--help")
    assert "'x' is not a whole number" in output("--knots", "x")


def test_a_misspelt_keyword_is_refused_with_the_right_one():
    with pytest.raises(cj.InputError, match="Did you mean 'num_chains'"):
        cj.fit([[[0]]], cj.Model((2,)), num_chain=2)
    with pytest.raises(cj.InputError, match="Did you mean 'channels'"):
        cj.read_panel("visits.csv", chanels=["a"])
