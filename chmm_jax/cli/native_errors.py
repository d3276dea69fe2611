"""Keeps one false alarm of XLA off standard error, and lets every other line through.

On some processors XLA warns of SIGILL whenever it loads compiled code from the cache, because it takes
two tuning preferences for instructions that the processor lacks (jax issue 38445). Its C++ code writes
straight to the file descriptor, and its log level would hide real errors too. The descriptor is
therefore piped through this file, run as a small process that outlives a crash and passes its message on.
"""

import os
import re
import signal
import subprocess
import sys

_FALSE_ALARM = re.compile(rb"cpu_aot_loader.*Target machine feature \+prefer-no-(gather|scatter) ")
_STDERR = 2


def start_filter() -> None:
    """Filter what native code writes to standard error. Python's own messages go there directly."""
    try:
        direct = os.dup(_STDERR)
        process = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__],
            stdin=subprocess.PIPE,
            stdout=direct,
            start_new_session=True,
        )
    except OSError:
        return  # The command still works, and only shows the false alarm.
    assert process.stdin is not None
    sys.stderr.flush()
    sys.stderr = os.fdopen(direct, "w", 1, sys.stderr.encoding, "backslashreplace")
    os.dup2(process.stdin.fileno(), _STDERR)
    process.stdin.close()
    process.returncode = 0  # It ends when this process does, so nothing waits for it.


def _copy_lines() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for line in sys.stdin.buffer:
        if not _FALSE_ALARM.search(line):
            sys.stdout.buffer.write(line)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _copy_lines()
