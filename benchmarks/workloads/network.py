"""After torch-fenics: a small network gives the conductivity, and is trained through the solver."""

from typing import Any

import numpy as np

from benchmarks.fields import gaussian
from benchmarks.workloads.darcy import darcy_problem

_FEATURES, _HIDDEN, _MINIBATCH, _SAMPLES, _RATE = 8, 32, 32, 128, 0.01


def run(Problem: Any, n: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Take `count` steps of Adam on minibatches of 32, towards whole solutions."""
    case, generator = darcy_problem(n), np.random.default_rng(seed)
    problem = Problem(case.a, case.L, coefficient=case.coefficient, bcs=case.bcs)
    features = generator.normal(size=(_SAMPLES, _FEATURES))
    modes = gaussian(case.midpoints, _FEATURES, seed, 0.3) / _FEATURES
    targets = problem.solve_many(np.exp(features @ modes))
    layers = [generator.normal(size=(_FEATURES, _HIDDEN)) / 4, np.zeros((_HIDDEN, modes.shape[1]))]
    means, squares, losses = [0 * x for x in layers], [0 * x for x in layers], []
    for step in range(1, count + 1):
        rows = generator.choice(_SAMPLES, _MINIBATCH, replace=False)
        hidden = np.tanh(features[rows] @ layers[0])
        fields = np.exp(hidden @ layers[1])
        loss, slopes = _misfit(problem, fields, targets[rows])
        slopes *= fields
        first = features[rows].T @ (slopes @ layers[1].T * (1 - hidden**2))
        for layer, slope, mean, square in zip(layers, (first, hidden.T @ slopes), means, squares):
            mean += 0.1 * (slope - mean)
            square += 0.001 * (slope**2 - square)
            layer -= _RATE * mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
        losses.append(loss)
    return {"losses": np.array(losses)[:, None]}


def _misfit(problem: Any, fields: np.ndarray, targets: np.ndarray) -> tuple[float, np.ndarray]:
    if hasattr(problem, "misfit_gradient"):  # The stock peer has the factors of one field at most.
        losses, slopes = zip(*map(problem.misfit_gradient, fields, targets))
        return sum(losses), np.array(slopes)
    solutions, pull_back = problem.vjp(fields)
    return np.square(solutions - targets).sum() / 2, pull_back(solutions - targets)
