"""`chmm-jax`. A user's mistake exits with 2 and one message."""

import click
from jax.errors import JaxRuntimeError

from chmm_jax.cli import demo, fitting, flags, power, using
from chmm_jax.cli.terminal import say, warnings_in_plain_words
from chmm_jax.errors import InputError


class _Commands(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> tuple:
        name, command, arguments = super().resolve_command(ctx, args)
        if command:
            flags.refuse_repeats(click.Context(command, ctx, resilient_parsing=True), arguments)
        return name, command, arguments

    def invoke(self, ctx: click.Context) -> object:
        try:
            with warnings_in_plain_words():
                return super().invoke(ctx)
        except (InputError, FloatingPointError) as error:
            say(f"Error: {error}", error=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except (MemoryError, JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            say(
                "Error: out of memory. Use a larger --step, fewer --chains, or --sampler iffbs.",
                error=True,
            )
            ctx.exit(2)
        except KeyboardInterrupt:
            ctx.exit(130)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="chmm-jax")
def main() -> None:
    """Fit mixtures of coupled hidden Markov models to a table of visits."""


for command in (
    demo.demo,
    fitting.check,
    fitting.fit,
    fitting.select,
    using.predict,
    using.scenario,
    using.simulate,
    power.power,
    using.report,
):
    main.add_command(command)
