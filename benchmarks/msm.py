"""Table 7: whole commands on cav and psor. The R package msm gives a maximum, and we a posterior."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks import timing

SCRIPTS = {
    "cav": """q <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0)
        print(msm(state ~ years, PTNUM, read.csv('cav.csv'), qmatrix = q, deathexact = 4))""",
    "psor": """q <- rbind(c(0, .1, 0, 0), c(0, 0, .1, 0), c(0, 0, 0, .1), 0)
        print(msm(state ~ months, ptnum, read.csv('psor.csv'), qmatrix = q,
            covariates = ~ hieffusn + ollwsdrt,
            constraint = list(hieffusn = c(1, 1, 1), ollwsdrt = c(1, 1, 2))))""",
}
OVER_MOVES = "over=from_state,to_state"
FLAGS = {
    "cav": [
        *(
            "--id",
            "PTNUM",
            "--time",
            "years",
            "--end-results",
            "state=4",
            "--fixed-initial",
            "state,1",
        ),
        *("--forbidden-transitions", "state,1,3", "--forbidden-transitions", "state,3,1"),
    ],
    "psor": [
        *("--id", "ptnum", "--time", "months", "--formula", "transition=hieffusn + ollwsdrt"),
        *("--tied", f"transition_effect; term=hieffusn; {OVER_MOVES}"),
        *("--tied", f"transition_effect; term=ollwsdrt; from_state=1,2; {OVER_MOVES}"),
        *(
            f"--forbidden-transitions=state,{i},{j}"
            for i in range(1, 5)
            for j in range(1, 5)
            if j - i not in (0, 1)
        ),
    ],
}


def seconds(command: list, folder: str) -> float:
    """Run a command in a folder, which also holds its cache of compiled programs."""
    environment = os.environ | {"XDG_CACHE_HOME": folder}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    began = time.perf_counter()
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def main() -> None:
    if "CHMM_JAX_DATA" not in os.environ or not shutil.which("Rscript"):
        print("Table 7 needs CHMM_JAX_DATA, and R with the package msm.")
        return
    rows = {}
    for name, script in SCRIPTS.items():
        table = pd.read_csv(Path(os.environ["CHMM_JAX_DATA"], f"{name}.csv"))
        if name == "psor":  # msm leaves these rows out.
            table = table.dropna(subset="ollwsdrt").loc[lambda x: x.duplicated("ptnum", keep=False)]
        ours = [
            sys.executable,
            "-m",
            "chmm_jax",
            "fit",
            f"{name}.csv",
            *FLAGS[name],
            "--continuous-time",
        ]
        ours += ["--channels", "state", "--error-free", "state", "--out", "run", "--overwrite"]
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
            Path(folder, "fit.R").write_text(f"library(msm)\n{script}\n")
            rows[name] = {
                "msm": seconds(["Rscript", "fit.R"], folder),
                "empty cache": seconds(ours, folder),
                "filled cache": seconds(ours, folder),
            }
    print(__doc__, pd.DataFrame(rows).T.round(1).to_string(), sep="\n")
    ratio = rows["cav"]["filled cache"] / rows["cav"]["msm"]
    print(timing.judged("cav from a filled cache, against msm", ratio, 4, at_least=False))
