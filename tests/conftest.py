import os
from pathlib import Path

import jax
import pytest
from hypothesis import Phase, settings

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    phases=[Phase.generate],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """A run of the unoptimised tests alone also uses XLA's older emitters, which compile faster."""
    if config.option.markexpr == "not optimised" and jax.__version__ == "0.10.1":
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"


@pytest.fixture(autouse=True)
def compile_quickly(request):
    """Tests that run little code skip the optimiser, unless they are marked `optimised`."""
    optimised = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture(scope="module", autouse=True)
def release_executables():
    """Each compiled kernel is a memory mapping, and the system limits their number."""
    yield
    jax.clear_caches()


@pytest.fixture
def real_data():
    if "CHMM_JAX_DATA" not in os.environ:
        pytest.skip("CHMM_JAX_DATA does not name the folder of the real data files")
    return Path(os.environ["CHMM_JAX_DATA"])
