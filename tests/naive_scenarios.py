"""Several rows and scenarios, slowly and plainly. G is candidates by scenarios by rows by n."""

import itertools

import numpy as np


def matrices(G, weights, known=0.0):
    return np.einsum("i,ikra,ikrb->kab", weights, G, G) + known


def value_in(M, criterion):
    """`criterion` is "D", "A", "E", ("Phi", p), ("Ds", positions) or ("K", matrix)."""
    n, values = len(M), np.linalg.eigvalsh(M)
    if values[0] <= 1e-13 * values[-1]:
        return 0.0
    match criterion:
        case "D":
            return np.linalg.det(M) ** (1 / n)
        case "A":
            return n / np.trace(np.linalg.inv(M))
        case "E":
            return values[0]
        case ("Phi", p):
            return np.mean(values**p) ** (1 / p)
        case ("Ds", chosen):
            return np.linalg.det(np.linalg.inv(M)[np.ix_(chosen, chosen)]) ** (-1 / len(chosen))
        case ("K", K):
            return K.shape[1] / np.trace(K.T @ np.linalg.solve(M, K))


def values(G, weights, criterion, known=0.0):
    return np.array([value_in(M, criterion) for M in matrices(G, weights, known)])


def mean_value(G, weights, criterion, known=0.0):
    each = values(G, weights, criterion, known)
    if not each.all():
        return 0.0
    is_linear = criterion == "A" or criterion[0] == "K"
    return 1 / np.mean(1 / each) if is_linear else np.exp(np.log(each).mean())


def tangent_peak(value, weights):
    """The most that any weights can gain on a concave function, by differences: a factor."""
    step, here = 1e-6, value(weights)
    moved = [value((1 - step) * weights + step * row) for row in np.eye(len(weights))]
    return 1 + (max(moved) - here) / (step * here)


def dense(design, count):
    weights = np.zeros(count)
    own = design.weights if hasattr(design, "weights") else design.counts / design.runs
    weights[design.support] = own
    return weights


def allocations(count, runs):
    for rows in itertools.combinations_with_replacement(range(count), runs):
        yield np.bincount(rows, minlength=count)


def logistic(X, draws):
    chances = 1 / (1 + np.exp(-X @ draws.T))
    return np.sqrt(chances * (1 - chances))[:, :, None, None] * X[:, None, None, :]


def two_decays(t, draws):
    """Of the responses a exp(-b t) and a t / (c + t), by a, b and c."""
    t, (a, b, c) = t[:, None], draws.T
    first = [np.exp(-b * t), -a * t * np.exp(-b * t), 0 * a * t]
    second = [t / (c + t), 0 * a * t, -a * t / (c + t) ** 2]
    return np.array([first, second]).transpose(2, 3, 0, 1)


def choice_set(X, draws):
    """Scenarios by rows by n, for alternatives X under the multinomial logit."""
    chances = np.exp(draws @ X.T)
    chances /= chances.sum(axis=1, keepdims=True)
    return np.sqrt(chances)[:, :, None] * (X - (chances @ X)[:, None])


def stacked(candidates):
    """G from candidates with unequal numbers of rows, each scenarios by rows by n."""
    most = max(each.shape[1] for each in candidates)
    return np.array(
        [np.pad(each, [(0, 0), (0, most - each.shape[1]), (0, 0)]) for each in candidates]
    )


def assert_optimal(design, G, criterion="D", known=0.0, share=1.0):
    """By its value, and by the equivalence theorem over all the candidates."""
    weights = dense(design, len(G))
    assert design.status == "optimal"
    assert abs(design.value / (share * mean_value(G, weights, criterion, known)) - 1) < 1e-9
    inverses = np.linalg.inv(matrices(G, weights, known))
    forms = inverses if criterion == "D" else inverses @ inverses
    scores = np.einsum("ikra,kab,ikrb->i", G, forms, G, optimize=True)
    assert scores.max() - weights @ scores < 2e-6 * np.einsum(
        "kab,kba", forms, np.linalg.inv(inverses)
    )
