"""Groups click's options, so that several commands can share them."""

from collections.abc import Callable


def together(*decorators: Callable) -> Callable:
    """Return one decorator that applies all of these, as if they were written in this order."""

    def apply(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply
