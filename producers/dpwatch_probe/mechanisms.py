"""The mechanisms of the ReTiDP paper and the StatDP benchmark, sound and broken. For experiments, never for real data.

`f(x)` returns one output and `f(x, n)` returns n, so each also works as a vectorised mechanism.
The sparse vector variants are numbered as by Lyu, Su and Li; every query has sensitivity 1.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

__all__ = [
    "gaussian_sum",
    "histogram",
    "histogram_wrong_scale",
    "laplace_sum",
    "noisy_max",
    "noisy_max_exponential",
    "noisy_max_exponential_value",
    "noisy_max_value",
    "svt1",
    "svt2",
    "svt3",
    "svt4",
    "svt5",
    "svt6",
]

Floats = NDArray[np.float64]


@functools.cache
def _generator(pid: int) -> Generator:
    """One generator a process: forked workers must not repeat each other's noise."""
    return np.random.default_rng()


def _mechanism(draw: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(draw)
    def call(x: Sequence[float], n: int | None = None, *, rng: Generator | None = None, **options: Any) -> Any:
        outputs = draw(np.asarray(x, float), 1 if n is None else n, rng or _generator(os.getpid()), **options)
        return outputs[0] if n is None else outputs

    return call


@_mechanism
def laplace_sum(x: Floats, n: int, rng: Generator, scale: float = 1.0) -> Any:
    """The sum of entries in [0, 1] with Laplace noise. Spends ε = 1 / scale."""
    return x.sum() + rng.laplace(0, scale, n)


@_mechanism
def gaussian_sum(x: Floats, n: int, rng: Generator, scale: float = 1.0) -> Any:
    """Broken for δ = 0: Gaussian noise with the variance of Laplace noise of this scale."""
    return x.sum() + rng.normal(0, math.sqrt(2) * scale, n)


@_mechanism
def histogram(x: Floats, n: int, rng: Generator, epsilon: float = 1.0) -> Any:
    """Each count with Laplace noise. Sound when one count changes."""
    return x + rng.laplace(0, 1 / epsilon, (n, len(x)))


@_mechanism
def histogram_wrong_scale(x: Floats, n: int, rng: Generator, epsilon: float = 1.0) -> Any:
    """Broken for ε < 1: the scale is ε in place of 1 / ε."""
    return x + rng.laplace(0, epsilon, (n, len(x)))


@_mechanism
def noisy_max(x: Floats, n: int, rng: Generator, epsilon: float = 1.0) -> Any:
    """Report Noisy Max: the index, from 1, of the largest query after Laplace noise."""
    return (x + rng.laplace(0, 2 / epsilon, (n, len(x)))).argmax(axis=1) + 1


@_mechanism
def noisy_max_exponential(x: Floats, n: int, rng: Generator, epsilon: float = 1.0) -> Any:
    """Report Noisy Max with exponential noise, which is as sound."""
    return (x + rng.exponential(2 / epsilon, (n, len(x)))).argmax(axis=1) + 1


@_mechanism
def noisy_max_value(x: Floats, n: int, rng: Generator, epsilon: float = 1.0) -> Any:
    """Broken: reports the largest noisy query itself."""
    return (x + rng.laplace(0, 2 / epsilon, (n, len(x)))).max(axis=1)


@_mechanism
def noisy_max_exponential_value(x: Floats, n: int, rng: Generator, epsilon: float = 1.0) -> Any:
    """Broken: reports the largest query after exponential noise."""
    return (x + rng.exponential(2 / epsilon, (n, len(x)))).max(axis=1)


@_mechanism
def svt1(x: Floats, n: int, rng: Generator, epsilon: float = 1.0, threshold: float = 1.0, c: int = 1) -> Any:
    """Sound: 0 or 1 for each query, up to the c-th that is above the threshold."""
    _, above = _compare(x, n, rng, threshold, 2 / epsilon, 4 * c / epsilon)
    return _until(c, above)


@_mechanism
def svt2(x: Floats, n: int, rng: Generator, epsilon: float = 1.0, threshold: float = 1.0, c: int = 1) -> Any:
    """Sound: redraws the threshold after each query that is above it."""
    noisy = x + rng.laplace(0, 4 * c / epsilon, (n, len(x)))
    thresholds = threshold + rng.laplace(0, 2 * c / epsilon, (n, c))
    above = np.zeros(noisy.shape, int)
    for query in range(len(x)):
        above[:, query] = noisy[:, query] >= thresholds[np.arange(n), np.minimum(above.sum(axis=1), c - 1)]
    return _until(c, above)


@_mechanism
def svt3(x: Floats, n: int, rng: Generator, epsilon: float = 1.0, threshold: float = 1.0, c: int = 1) -> Any:
    """Broken: reports the noisy query in place of 1, and False in place of 0."""
    noisy, above = _compare(x, n, rng, threshold, 2 / epsilon, 2 * c / epsilon)
    return [
        [value if answer else False for answer, value in zip(answers, values, strict=False)]
        for answers, values in zip(_until(c, above), noisy.tolist(), strict=True)
    ]


@_mechanism
def svt4(x: Floats, n: int, rng: Generator, epsilon: float = 1.0, threshold: float = 1.0, c: int = 1) -> Any:
    """Broken: too little noise on the queries, whatever c is."""
    _, above = _compare(x, n, rng, threshold, 4 / epsilon, 4 / (3 * epsilon))
    return _until(c, above)


@_mechanism
def svt5(x: Floats, n: int, rng: Generator, epsilon: float = 1.0, threshold: float = 1.0) -> Any:
    """Broken: no noise on the queries, and never stops."""
    return _compare(x, n, rng, threshold, 2 / epsilon, 0)[1]


@_mechanism
def svt6(x: Floats, n: int, rng: Generator, epsilon: float = 1.0, threshold: float = 1.0) -> Any:
    """Broken: never stops."""
    return _compare(x, n, rng, threshold, 2 / epsilon, 2 / epsilon)[1]


def _compare(
    x: Floats, n: int, rng: Generator, threshold: float, threshold_scale: float, query_scale: float
) -> tuple[Floats, NDArray[np.int_]]:
    """The noisy queries, and 1 where they reach one noisy threshold."""
    noisy = x + rng.laplace(0, query_scale, (n, len(x)))
    return noisy, (noisy >= threshold + rng.laplace(0, threshold_scale, (n, 1))).astype(int)


def _until(c: int, above: NDArray[np.int_]) -> list[list[int]]:
    """Each row up to and including its c-th 1."""
    lengths = (above.cumsum(axis=1) < c).sum(axis=1) + 1
    return [row[:length] for row, length in zip(above.tolist(), lengths.tolist(), strict=True)]
