"""Makes flags of declared options, and shows them in groups."""

import dataclasses
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from chmm_jax.options import GROUPS, MAIN, Kind, declared

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Decorator = Callable[[Callable[..., None]], Callable[..., None]]
PATH = click.Path(path_type=Path)


class _Flag(click.Option):
    """A flag that knows where --help lists it."""

    def __init__(self, *names: Any, group: str, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.group = group


class Command(click.Command):
    """A command whose --help shows the main flags first, and the others in named groups."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [x for x in self.get_params(ctx) if isinstance(x, click.Option)]
        for group in GROUPS:
            members = (x for x in options if getattr(x, "group", MAIN) == group)
            if records := [record for x in members if (record := x.get_help_record(ctx))]:
                with formatter.section(group):
                    formatter.write_dl(records)


def refuse_repeats(context: click.Context, arguments: list[str]) -> None:
    """Refuse a second use of a flag that takes a whole list, of which click would keep only the last."""
    used = context.command.make_parser(context).parse_args(list(arguments))[2]
    for one in used:
        if not one.multiple and "," in (one.metavar or "") and used.count(one) > 1:
            raise click.UsageError(
                f"{one.opts[0]} is given twice. Give it once, as {one.opts[0]} {one.metavar}."
            )


def together(*decorators: Decorator) -> Decorator:
    """Return one decorator that applies all of these, as if they were written in this order."""

    def apply(command: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def flag(*names: str, kind: Kind | None = None, group: str = MAIN, **settings: Any) -> Decorator:
    """Return a flag with click's `settings`. One of some `kind` is None unless it is given."""
    if kind is not None:

        def parse(_: click.Context, one: click.Parameter, given: str | tuple[str, ...]) -> object:
            if given in (None, ()):
                return None
            try:
                return kind.parse(*given) if kind.repeats else kind.parse(given)
            except ValueError as error:
                raise click.BadParameter(f"{error} Write {one.opts[0]} {kind.metavar}.") from None

        settings |= {"metavar": kind.metavar, "multiple": kind.repeats, "callback": parse}
        settings["help"] += " Repeatable." if kind.repeats else ""
    return click.option(*names, cls=_Flag, group=group, show_default=True, **settings)


def flags_of(table: "type[DataclassInstance]", without: Collection[str] = ()) -> Decorator:
    """Return the flags of a dataclass's options. Each is None unless it is given."""
    options = declared(table)
    spelt = {name: f"--{x.flag or name.replace('_', '-')}" for name, x in options.items()}

    def one_flag(name: str, group: str) -> Decorator:
        option = options[name]
        text = re.sub(r"`(\w+)`", lambda found: spelt.get(found[1], found[1]), option.help)
        if not option.kind.metavar:
            both = f"{spelt[name]}/--no-{spelt[name][2:]}"
            return flag(both, name, group=group, default=None, help=text)
        if option.default not in (None, (), dataclasses.MISSING):
            text += f"  [default: {str(option.default).removesuffix('.0')}]"
        return flag(spelt[name], name, kind=option.kind, group=group, help=text)

    groups = {name: x.group for name, x in options.items() if x.group and name not in without}
    return together(*(one_flag(name, group) for name, group in groups.items()))
