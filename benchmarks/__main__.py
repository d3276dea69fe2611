"""Print the timing tables. Run it with nothing else running."""

import argparse
import os

import jax

from benchmarks import default_fits, efficiency, gaussian, msm, scale, states, sweep

TABLES = {1: states, 2: sweep, 3: efficiency, 4: scale, 5: default_fits, 6: gaussian, 7: msm}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", type=int, default=list(TABLES), help="default: all")
    numbers = parser.parse_args().tables
    if unknown := set(numbers) - set(TABLES):
        parser.error(f"there is no table {min(unknown)}; choose from {list(TABLES)}")
    # Each measurement has its own process, so this one must leave an accelerator's memory free.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    for number in numbers:
        print()
        TABLES[number].main()
