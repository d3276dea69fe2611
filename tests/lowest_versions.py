"""Print a pin for the lowest version of each dependency that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path


def pins():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"] + project["optional-dependencies"]["formats"]:
        if not (bound := re.match(r"([\w.-]+)>=([\d.]+)", requirement)):
            raise SystemExit(f"{requirement!r} has no lower bound. Give it one in pyproject.toml.")
        yield f"{bound[1]}=={bound[2]}"


if __name__ == "__main__":
    print(*pins(), sep="\n")
