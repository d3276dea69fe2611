"""Float64 NumPy versions of the model, written from the paper and sharing no code with the package."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import log_softmax, logsumexp

FALSE_ALARM = 1e-6
"""The chance that a correct sampler fails one statistical test."""


def z_limit(comparisons):
    return stats.norm.isf(FALSE_ALARM / (2 * comparisons))


def log_moves(intercept, coupling, previous, effect=None, inputs=None):
    """Each process's next-state log-probabilities [C, K]."""
    rows = []
    for c, i in enumerate(previous):
        logits = np.array(intercept[c, i], float)
        for d, s in enumerate(previous):
            if d != c:
                logits = logits + coupling[c, d, s, i]
        if effect is not None:
            logits = logits + inputs @ effect[:, c, i]
        rows.append(log_softmax(logits))
    return np.array(rows)


def all_paths(num_states, steps):
    joint = list(itertools.product(*map(range, num_states)))
    return np.array(list(itertools.product(joint, repeat=steps)), int).reshape(
        -1, steps, len(num_states)
    )


def path_log_densities(paths, log_initial, move, log_evidence):
    """log p(path, data) of every path; `move(previous, t)` gives the log-probabilities [C, K]."""
    _, steps, processes = paths.shape
    each = np.arange(processes)
    logs = log_initial[each, paths[:, 0]].sum(1)
    for t in range(steps):
        logs = logs + log_evidence[t, each, paths[:, t]].sum(1)
    for t in range(steps - 1):
        previous, which = np.unique(paths[:, t], axis=0, return_inverse=True)
        table = np.array([move(states, t) for states in previous])
        logs = logs + table[which.reshape(-1, 1), each, paths[:, t + 1]].sum(1)
    return logs


def cluster_terms(num_states, params, cluster, observations):
    """One cluster's log-initial, move function and log-evidence, for one individual's [T, D]."""
    params = {k: None if v is None else np.asarray(v, float) for k, v in params._asdict().items()}
    real = np.arange(max(num_states)) < np.array(num_states)[:, None]
    intercept = np.where(real[:, None], params["intercept"][cluster], -np.inf)
    log_evidence = np.zeros((len(observations), *real.shape))
    with np.errstate(divide="ignore"):
        log_initial = np.log(params["initial"][cluster])
        for (t, d), symbol in np.ndenumerate(observations):
            if symbol >= 0:
                log_evidence[t, d] += np.log(params["emission"][cluster, d, :, symbol])

    def move(previous, t):
        return log_moves(intercept, params["coupling"][cluster], previous)

    return log_initial, move, log_evidence


def log_joint(num_states, params, observations):
    """log p(cluster, path, data) [M, paths] of one individual, and the paths."""
    paths = all_paths(num_states, len(observations))
    logs = [
        np.log(weight)
        + path_log_densities(paths, *cluster_terms(num_states, params, m, observations))
        for m, weight in enumerate(np.asarray(params.weights, float))
    ]
    return np.array(logs), paths


def forward_log_likelihood(num_states, params, observations):
    """The mixture's log-likelihood [N] by the forward recursion, for series too long to enumerate."""
    joint = all_paths(num_states, 1)[:, 0]
    each, result = np.arange(len(num_states)), []
    for m, weight in enumerate(np.asarray(params.weights, float)):
        log_initial, move, _ = cluster_terms(num_states, params, m, observations[0, :0])
        matrix = np.exp([move(previous, 0)[each, joint].sum(1) for previous in joint])
        emission = np.asarray(params.emission[m], float)
        predicted, logs = np.exp(log_initial[each, joint].sum(1))[None], np.log(weight)
        for symbols in np.moveaxis(observations, 1, 0):
            for d in each:
                seen = emission[d][joint[:, d]][:, symbols[:, d]].T
                predicted = predicted * np.where(symbols[:, d, None] < 0, 1, seen)
            logs = logs + np.log(predicted.sum(1))
            predicted = predicted / predicted.sum(1, keepdims=True) @ matrix
        result.append(logs)
    return logsumexp(result, axis=0)


def forward_backward(num_states, log_initial, move, log_evidence, constant=False):
    """One series' log-likelihood and its filtered and smoothed probabilities [T, C, K], in logarithms.

    `constant` says that `move(previous, t)` is the same at every t.
    """
    joint, each = all_paths(num_states, 1)[:, 0], np.arange(len(num_states))
    evidence = np.asarray(log_evidence, float)[:, each, joint].sum(2)
    matrices = []
    for t in range(len(evidence) - 1):
        rows = (move(previous, t)[each, joint].sum(1) for previous in joint)
        matrices.append(matrices[0] if constant and t else np.array(list(rows)))
    forward = [np.asarray(log_initial, float)[each, joint].sum(1) + evidence[0]]
    for matrix, row in zip(matrices, evidence[1:], strict=True):
        forward.append(np.logaddexp.reduce(forward[-1][:, None] + matrix, 0) + row)
    backward = [np.zeros(len(joint))]
    for matrix, row in zip(matrices[::-1], evidence[:0:-1], strict=True):
        backward.insert(0, np.logaddexp.reduce(matrix + row + backward[0], 1))
    is_in = joint[:, :, None] == np.arange(max(num_states))
    filtered, smoothed = (
        np.einsum("ts,sck->tck", np.exp(log_softmax(logs, axis=1)), is_in)
        for logs in (np.array(forward), np.add(forward, backward))
    )
    return logsumexp(forward[-1]), filtered, smoothed


def path_numbers(states, num_states):
    """The position of each path [..., T, C] in `all_paths`."""
    flat = np.asarray(states).reshape(*states.shape[:-2], -1)
    return np.ravel_multi_index(np.moveaxis(flat, -1, 0), tuple(num_states) * states.shape[-2])


def goodness_of_fit(draws, log_densities):
    """The p-value of independent `draws` against the unnormalised `log_densities`."""
    expected = np.exp(log_densities - logsumexp(log_densities)) * len(draws)
    counts = np.bincount(draws, minlength=len(expected))
    if counts[expected == 0].any():
        return 0.0
    order = np.argsort(expected)
    pooled = max((expected < 20).sum(), np.searchsorted(np.cumsum(expected[order]), 20) + 1)
    counts, expected = (
        np.append(x[order[pooled:]], x[order[:pooled]].sum()) for x in (counts, expected)
    )
    return stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), len(counts) - 1)


def random_params(rng, params_type, num_states, num_clusters=1, num_symbols=None, strength=1.5):
    """Parameters with strong coupling and noisy tests."""
    num_symbols = num_symbols or num_states
    processes, width = len(num_states), max(num_states)
    real = np.arange(width) < np.array(num_states)[:, None]

    def rows(mask, *shape):
        values = rng.gamma(2, size=(num_clusters, *shape)) * mask
        return values / values.sum(-1, keepdims=True)

    coupling = strength * rng.normal(size=(num_clusters, processes, processes, width, width, width))
    coupling[:, range(processes), range(processes)] = 0
    coupling[:, :, :, 0] = 0
    symbols = np.arange(max(num_symbols)) < np.array(num_symbols)[:, None, None]
    return params_type(
        weights=rng.dirichlet(np.full(num_clusters, 5)),
        initial=rows(real, processes, width),
        intercept=rng.normal(size=(num_clusters, processes, width, width)),
        coupling=coupling,
        emission=rows(symbols, len(num_symbols), width, max(num_symbols)),
    )
