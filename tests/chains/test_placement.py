"""One device, two devices and two hosts give one posterior. The hosts are processes on loopback."""

import contextlib
import ipaddress
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.chains import placement

ROOT = Path(__file__).parents[2]
QUICK = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
MODEL, PATIENTS = cj.Model((2,)), 41
READ = {"id": "patient", "time": "visit", "channels": ["test"]}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """The first half of the patients differ from the second, so that no device can do without the other."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("data") / "visits.csv"
    chance = np.where(np.arange(PATIENTS) < PATIENTS // 2, 0.15, 0.8)[:, None]
    visits = pd.MultiIndex.from_product([range(PATIENTS), range(4)], names=["patient", "visit"])
    pd.DataFrame({"test": 1 * (rng.random((PATIENTS, 4)) < chance).ravel()}, visits).to_csv(path)
    return path


def assert_exact(fit):
    """Compare with importance sampling from the prior, in NumPy."""
    rng, count = np.random.default_rng(1), 200_000
    first, rows = rng.random(count), rng.normal(size=(count, 2))
    emission = np.stack([rng.beta(1, 30, count), rng.beta(15, 1, count)], 1)
    rising, log_weights = 1 / (1 + np.exp(2 * rows)), 0
    for series, repeats in zip(
        *np.unique(fit.panel.observations[..., 0], axis=0, return_counts=True), strict=True
    ):
        chance = first
        for symbol in series:
            joint = np.stack([1 - chance, chance], 1) * (emission if symbol else 1 - emission)
            log_weights += repeats * np.log(joint.sum(1))
            chance = (joint * rising).sum(1) / joint.sum(1)
    weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
    values = np.column_stack([first, rows, emission])
    mean = weights @ values
    variance, error = weights @ (values - mean) ** 2, weights**2 @ (values - mean) ** 2
    names = ["initial[0, test, 1]", "intercept[0, test, 0, 0]", "intercept[0, test, 1, 0]"]
    found = fit.summary().loc[[*names, "emission[0, test, 0, 1]", "emission[0, test, 1, 1]"]]
    assert (found["ess_bulk"] > 100).all()
    assert (abs(found["mean"] - mean) < 5.5 * (found["mcse"] ** 2 + error) ** 0.5).all()
    ess = np.minimum(found["ess_bulk"], 1 / (weights**2).sum())
    assert (abs(np.log(found["sd"] ** 2 / variance)) < 5.5 * (4 / ess) ** 0.5).all()


def with_two_devices(*arguments):
    command = [sys.executable, "-m", "tests.chains.two_devices", *arguments]
    environment = os.environ | QUICK | {"JAX_NUM_CPU_DEVICES": "2"}
    return subprocess.run(command, cwd=ROOT, env=environment, timeout=600).returncode


@pytest.mark.slow
def test_two_devices_add_up_to_one():
    assert with_two_devices() == 0


@pytest.mark.calibration
def test_one_and_two_devices_give_the_exact_posterior(table, tmp_path):
    assert with_two_devices(table, tmp_path) == 0
    fits = [cj.load(path) for path in tmp_path.glob("*.nc")]
    start = cj.collapsed_nuts.constrain(MODEL, np.array([0, 0, 0, 1.0, 1.0]))
    options = {"num_chains": 3, "num_warmup": 150, "num_samples": 3000, "initial_params": start}
    fits.append(one := cj.fit(cj.read_panel(table, **READ), MODEL, "ffbs", **options))
    assert len(fits) == 7
    for fit in fits:
        assert_exact(fit)
        gap = abs(fit.individuals - one.individuals)["state_probability"]
        assert gap.max() < 5.5 * (2 * 0.25 / 400) ** 0.5

    drawn, chance = one.latent_draws(200), one.individuals["state_probability"].sel(state=1)
    assert drawn["states"].shape == (3, 200, PATIENTS, 4, 1) and not drawn["labels"].any()
    assert abs(drawn["states"].mean(("chain", "draw")) - chance).max() < 5.5 * (0.25 / 600) ** 0.5


@contextlib.contextmanager
def two_hosts(arguments, cache):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "chmm_jax", "fit", *map(str, arguments), "--devices", "1"]
    command += ["--coordinator", address, "--hosts", "2", "--host-timeout", "20", "--host-index"]
    environment = os.environ | QUICK | {"XDG_CACHE_HOME": str(cache)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    hosts = [subprocess.Popen([*command, str(i)], env=environment, **pipes) for i in range(2)]
    try:
        yield hosts
    finally:
        for host in hosts:
            host.kill()
            host.communicate()


def iteration(out):
    with contextlib.suppress(FileNotFoundError), np.load(out / "checkpoint.npz") as archive:
        return json.loads(archive["header"].item()).get("iteration", 0)
    return 0


@pytest.mark.calibration
def test_two_hosts_give_the_exact_posterior_and_survive_a_kill(table, tmp_path):
    # JAX's collectives listen at whatever address the machine's name has.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("this machine's name is not a loopback address")
    out, cache = tmp_path / "run", tmp_path / "cache"
    arguments = [table, "--id", "patient", "--time", "visit", "--channels", "test", "--out", out]
    arguments += ["--sampler", "ffbs", "--chains", 1, "--warmup", 150, "--samples", 4000]
    with two_hosts([*arguments, "--checkpoint-seconds", 0], cache) as (first, second):
        while iteration(out) < 200 and first.poll() is second.poll() is None:
            time.sleep(0.01)
        second.kill()
        printed = first.communicate(timeout=120)[0]
        assert first.returncode and 200 <= iteration(out) < 4150, printed
    with np.load(out / "checkpoint.npz") as archive:
        before, labels = archive["draws"][..., -1], archive["state[0].inner.labels"]
    with two_hosts(["--out", out, "--resume"], cache) as hosts:
        printed = [host.communicate(timeout=300)[0] for host in hosts]
        assert [host.returncode for host in hosts] == [0, 0], printed
    fit = cj.load(out)
    assert "on 2 hosts" in fit.history["placement"] and "report.html" not in printed[1]
    assert labels.shape == (PATIENTS,)
    np.testing.assert_array_equal(fit.sample_stats["acceptance_rate"][:, : before.shape[1]], before)
    assert_exact(fit)


@pytest.mark.parametrize(
    ("chains", "individuals", "split", "used"),
    [(8, 10**6, "chains", 4), (3, 10**6, "individuals", 4), (3, 100, "chains", 3)],
)
def test_auto_splits_chains_if_they_divide_or_individuals_are_few(chains, individuals, split, used):
    with mock.patch.object(jax, "devices", lambda _: list(range(4))):
        assert placement.choose(None, "auto", chains, individuals) == (tuple(range(used)), split)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": 9}, "JAX_NUM_CPU_DEVICES=9"),
        ({"devices": 0}, "at least 1"),
        ({"split": "x"}, "chains"),
    ],
)
def test_a_wrong_placement_is_refused(options, message):
    with pytest.raises(cj.InputError, match=message):
        cj.fit(np.zeros((2, 2, 1), int), MODEL, **options)
