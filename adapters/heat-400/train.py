"""Trains the network on runs of the fine grid: python train.py [RUNS [ITERATIONS]]

It writes weights.py. As a module that the model imports, that is part of the model for mfhpc.
"""

import sys
from itertools import pairwise
from pathlib import Path

import network
import numpy as np
from models import WAVES, fine
from scipy import optimize

WIDTHS = (len(network.P), 24, 24, 1)
RUNS, ITERATIONS = 12_000, 2000
WIDEN = 1.5  # the waves' weights in training, since few plain samples come near failure
HELD_OUT = 0.1  # the share of the runs that measures the error


def unpack(parameters: np.ndarray) -> network.Layers:
    ends = np.cumsum([(m + 1) * n for m, n in pairwise(WIDTHS)])
    parts = zip(np.split(parameters, ends[:-1]), WIDTHS[1:], strict=True)
    return [(part[:-n].reshape(-1, n), part[-n:]) for part, n in parts]


def loss(
    parameters: np.ndarray, fields: np.ndarray, wanted: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return half the mean square error, and its gradient."""
    layers = unpack(parameters)
    values = network.forward(layers, fields)
    errors = values[-1] - wanted[:, None]
    by_sums = network.backward(layers, values, errors / len(errors))[1:]
    parts = [np.vstack([v.T @ by, by.sum(axis=0)]) for v, by in zip(values, by_sums, strict=False)]
    return float(np.mean(errors**2) / 2), np.concatenate(parts, axis=None)


def fit(
    rng: np.random.Generator, fields: np.ndarray, logs: np.ndarray, iterations: int
) -> network.Layers:
    start = np.concatenate([rng.normal(0, 1 / m, (m + 1) * n) for m, n in pairwise(WIDTHS)])
    data, options = (fields, (logs - logs.mean()) / logs.std()), {"maxiter": iterations}
    found = optimize.minimize(loss, start, data, "L-BFGS-B", jac=True, tol=0, options=options)
    *hidden, (matrix, bias) = unpack(found.x)
    return [*hidden, (matrix * logs.std(), bias * logs.std() + logs.mean())]


def train(runs: int = RUNS, iterations: int = ITERATIONS) -> None:
    rng, held = np.random.default_rng(0), max(int(HELD_OUT * runs), 1)
    x = network.draw(rng, runs)
    x[:, :WAVES] *= WIDEN
    print(f"Running the fine grid {runs:,} times, then fitting the network.", flush=True)
    peaks = np.array([fine(row) for row in x])
    fields = np.vstack([network.field(row[None]) for row in x[held:]])
    layers = fit(rng, fields, np.log(peaks[held:]), iterations)
    predicted = network.peak(layers, x[:held])
    contents = {
        "LAYERS": [(matrix.tolist(), bias.tolist()) for matrix, bias in layers],
        "CHECK": (x[0].tolist(), float(peaks[0]), float(predicted[0])),
    }
    lines = [f"{name} = {value}\n" for name, value in contents.items()]
    Path(__file__).with_name("weights.py").write_text("".join(["# Made by train.py.\n", *lines]))
    error = np.sqrt(np.mean((predicted / peaks[:held] - 1) ** 2))
    print(f"Wrote weights.py. The error on {held:,} other runs is {100 * error:.2g} %.")


if __name__ == "__main__":
    train(*map(int, sys.argv[1:]))
