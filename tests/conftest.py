import gc
import importlib
import os
from pathlib import Path

import jax
import pytest
from filelock import FileLock
from hypothesis import Phase, settings

jax.config.update("jax_numpy_rank_promotion", "raise")
# Most of the tests' time goes into tracing and compiling. Tracing makes millions of objects, which each
# collection would visit, and would record pytest's deep stack with every operation.
gc.set_threshold(200_000)
jax.config.update("jax_traceback_in_locations_limit", 0)

# Workers, the programs that tests start, and later runs all share what has been compiled.
CACHE = {
    "jax_compilation_cache_dir": str(Path(__file__).parents[1] / ".jax_cache"),
    "jax_compilation_cache_max_size": 2**31,
    "jax_persistent_cache_min_compile_time_secs": 0.3,
}
for option, value in CACHE.items():
    jax.config.update(option, value)
    os.environ[option.upper()] = str(value)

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
    """Without the `optimised` tests, use XLA's older emitters and fewer passes, which compile faster."""
    chosen = config.option.markexpr
    is_light = chosen in ("not slow", "calibration") or "not optimised" in chosen
    if is_light and jax.__version__ == "0.10.1":
        os.environ["XLA_FLAGS"] = (
            "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
            "--xla_cpu_parallel_codegen_split_count=1"
        )


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ writes a file on its first import of the day, and fails if two workers do so at once."""
    importlib.import_module("arviz")


def uses_the_optimiser(test):
    return any(map(test.get_closest_marker, ("optimised", "lightly_optimised")))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if uses_the_optimiser(item) or item.get_closest_marker("calibration"):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Spare the garbage collector all that has been imported."""
    gc.freeze()


@pytest.fixture(autouse=True)
def compile_quickly(request):
    """Tests that run little code skip the optimiser."""
    jax.config.update("jax_disable_most_optimizations", not uses_the_optimiser(request.node))


@pytest.fixture(scope="module", autouse=True)
def release_executables():
    """Each compiled kernel is a memory mapping, and the system limits their number."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Make all choices as for an accelerator. The CPU then runs them."""
    monkeypatch.setattr("chmm_jax.numerics.hardware.is_cpu", lambda: False)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def real_data():
    if "CHMM_JAX_DATA" not in os.environ:
        pytest.skip("CHMM_JAX_DATA does not name the folder of the real data files")
    return Path(os.environ["CHMM_JAX_DATA"])


@pytest.fixture
def built_once(tmp_path_factory, request):
    """Return a function that gives a folder filled by `build`. Only the first worker to ask builds it."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if hasattr(request.config, "workerinput") else root

    def built(name, build):
        with FileLock(root / f"{name}.lock"):
            if not (done := root / f"{name}.done").exists():
                build(root / name)
                done.touch()
        return root / name

    return built
