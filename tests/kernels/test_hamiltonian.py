"""Trajectories and jumps keep a known target, even with poor normal approximations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc import integrators
from scipy import stats

from chmm_jax.kernels import approximations, hamiltonian
from tests.reference import FALSE_ALARM

SHARES, CHAINS = np.array([0.6, 0.3, 0.1]), 20_000
CENTRES = np.array([[0.0, 0.0], [3.0, 1.0], [-30.0, 5.0]])
SCALES = np.array([[1.0, 1.0], [0.5, 2.0], [3.0, 0.2]])


def mixture(x):
    logs = jax.scipy.stats.norm.logpdf(x[None], CENTRES, SCALES).sum(1)
    return jax.nn.logsumexp(logs + np.log(SHARES)), x


def poor_approximations(rng):
    """Two copies of each mode's approximation, displaced, turned and stretched."""
    made = [
        approximations.from_root(
            centre + 0.5 * scale * rng.normal(size=2),
            scale[:, None] * (np.eye(2) + 0.3 * rng.normal(size=(2, 2))),
            0.6,
        )
        for centre, scale in zip(CENTRES.repeat(2, 0), SCALES.repeat(2, 0), strict=True)
    ]
    return jax.tree.map(lambda *x: np.array(x, np.float32).reshape(3, 2, *np.shape(x[0])), *made)


def after_some_moves(start, steps, jumps, log_weight=lambda x: jnp.zeros(()), gradients=None):
    target, table = (
        hamiltonian.Target(mixture, lambda point: log_weight(point.position)),
        poor_approximations(np.random.default_rng(0)),
    )
    # The stack has room for one more mode.
    table = jax.tree.map(lambda x: jnp.concatenate([x, 0 * x[:1]]), table)

    def jump(key, point):
        return hamiltonian.trajectory(key, point, target, table, 1.0, 2.0, gradients, is_jump=True)[
            0
        ]

    def chain(key, x):
        def step(point, keys):
            point = hamiltonian.trajectory(keys[0], point, target, table, 1.0, 2.0, gradients)[0]
            return jump(keys[1], point) if jumps else point, None

        return jax.lax.scan(step, target.at(x, log_weight(x)), jax.random.split(key, (steps, 2)))[
            0
        ].position

    return np.asarray(
        jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), len(start)), start)
    )


def exact(rng):
    mode = rng.choice(3, CHAINS, p=SHARES)
    return (CENTRES[mode] + SCALES[mode] * rng.normal(size=(CHAINS, 2))).astype(np.float32)


def agree(found, expected):
    return min(stats.ks_2samp(found, expected, axis=0).pvalue) > FALSE_ALARM


@pytest.mark.optimised
def test_jumps_give_each_mode_its_share_from_any_start():
    start, expected = np.zeros((CHAINS, 2), np.float32), exact(np.random.default_rng(1))
    assert agree(after_some_moves(start, 80, True), expected)
    assert not agree(after_some_moves(start, 80, False), expected)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("has_wrong_gradients", "hopeless"), [(False, 10), (True, 10), (True, 0.2)]
)
def test_the_weight_is_part_of_the_target(has_wrong_gradients, hopeless, monkeypatch):
    """In the last case, most tests are made in two stages."""
    monkeypatch.setattr(hamiltonian, "_HOPELESS", hopeless)
    rng = np.random.default_rng(2)
    start, expected = (
        x[rng.random(CHAINS) < np.where(x[:, 1] > 0, 1, 0.3)] for x in (exact(rng), exact(rng))
    )
    gradients = jnp.array([[0.7, -0.7], [-1, 0], [0, 1]]) if has_wrong_gradients else None
    found = after_some_moves(
        start, 20, True, lambda x: jnp.where(x[1] > 0, 0, np.log(0.3)), gradients
    )
    assert agree(found, expected) and not agree(found, exact(rng)) and (found != start).mean() > 0.9


def test_the_weight_of_a_hopeless_jump_is_not_evaluated():
    target = hamiltonian.Target(lambda x: (-(x**2).sum() / 2, x), lambda point: point.position[0])

    @jax.jit
    def weight_at(mean):
        own = [approximations.from_root(jnp.full(2, x), jnp.eye(2)) for x in (0.0, mean)]
        table = jax.tree.map(lambda *x: jnp.stack([jnp.asarray(one)[None] for one in x]), *own)
        start, gradients = target.at(jnp.zeros(2), jnp.zeros(())), jnp.zeros((2, 2))
        *_, proposal = hamiltonian.trajectory(
            jax.random.key(0), start, target, table, 1.0, 2.0, gradients, is_jump=True
        )
        return proposal.end.log_weight

    assert abs(weight_at(1.0)) == pytest.approx(1) and np.isnan(weight_at(8.0))


def test_draws_and_gradients_give_a_normal_covariance_long_before_draws_alone():
    rng, size = np.random.default_rng(0), 30
    root = rng.normal(size=(size, size)) / size**0.5 + 2 * np.eye(size)
    noise = rng.normal(size=(3 * size, size))
    draws, gradients = noise @ root.T, -noise @ np.linalg.inv(root)
    normal = approximations.from_root(np.zeros(size), np.eye(size))
    ignored = np.full((5, size), np.nan)
    rows = np.vstack([draws, ignored]), np.vstack([gradients, ignored])
    fitted = jax.jit(approximations.refitted)(normal, *rows, np.isfinite(rows[0][:, 0]), 0.01)
    ours, plain = np.linalg.cond(fitted.inverse_root @ root), np.linalg.cond(noise)
    assert ours < 1.3 and plain > 2.5


@pytest.mark.parametrize("evaluates_start", [False, True])
def test_the_leapfrog_is_blackjaxs_velocity_verlet(evaluates_start):
    def logdensity(x):
        return mixture(x)[0]

    def evaluate(x):
        return hamiltonian.Point(x, *jax.value_and_grad(logdensity)(x))

    position, momentum = jnp.array([1.0, -0.5]), jnp.array([0.3, 0.8])
    expected = integrators.new_integrator_state(logdensity, position, momentum)
    step = jax.jit(integrators.velocity_verlet(logdensity, lambda p: (p**2).sum() / 2))
    for _ in range(5):
        expected = step(expected, 0.3)
    start = evaluate(position)
    if evaluates_start:
        start = start._replace(logdensity=0 * start.logdensity, gradient=0 * start.gradient)
    force, velocity = (lambda point: point.gradient), (lambda momentum: momentum)
    found = hamiltonian.leapfrog(
        evaluate, force, velocity, start, momentum, 0.3, 5, evaluates_start
    )
    np.testing.assert_allclose(found.point.position, expected.position, atol=1e-5)
    np.testing.assert_allclose(found.momentum, expected.momentum, atol=1e-5)
    np.testing.assert_allclose(found.initial_logdensity, logdensity(position), atol=1e-6)
