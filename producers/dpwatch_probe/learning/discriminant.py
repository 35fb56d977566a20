"""Turns the gaps between two sides into weights, each an estimate of a term's part in the log-likelihood ratio."""

import numpy as np

_USUAL_WEIGHTS = (0.02, 0.06)  # of a term: the longer a leak takes to find, the fainter it is expected to be
_PRIOR_VARIANCES = np.array([0.0, 0.02, 0.1, 0.5, 2.5, 12.0, 60.0])  # of a true gap, in squared standard errors
_EDGE, _CELLS, _ROUNDS = 12.0, 120, 40  # of the histogram of gaps that the prior is fitted to


def jointly(terms: np.ndarray, gaps: np.ndarray, n: float) -> np.ndarray:
    """For a few terms: Fisher's linear discriminant, with a ridge for each term that grows if the term proves idle.

    `terms` is a sample by row and term, and `gaps` are the differences of their means over `n` outputs a side.
    """
    centred = terms - terms.mean(axis=0)
    covariance = centred.T @ centred / len(terms)
    live = np.flatnonzero(np.diag(covariance) > 1e-9)
    # Two means of n outputs differ by noise of covariance 2C / n. C itself is known only as well as the sample.
    covariance = covariance[np.ix_(live, live)]
    covariance += np.diag(np.diag(covariance) * len(live) / len(terms) / 4 + 1e-4)
    usual = np.clip(2 / np.sqrt(n), *_USUAL_WEIGHTS)
    weights, prior = np.zeros(len(gaps)), np.full(len(live), usual**2)
    for _ in range(4):
        posterior = np.linalg.inv(covariance * n / 2 + np.diag(1 / prior))
        weights[live] = posterior @ gaps[live] * n / 2
        prior = (weights[live] ** 2 + 0.25 * usual**2) / (1 - np.diag(posterior) / prior + 0.35)
    return weights


def believed(z: np.ndarray) -> np.ndarray:
    """For many gaps, in standard errors: the share of each that is real, under the prior that fits them all best.

    That is empirical Bayes. A gap at one place is not drowned by the others' noise, and gaps everywhere all count.
    """
    cells = (np.minimum(np.abs(z), _EDGE) * ((_CELLS - 1) / _EDGE)).astype(np.intp)
    counts = np.bincount(cells[z != 0], minlength=_CELLS)
    middles = (np.arange(_CELLS)[:, None] + 0.5) * (_EDGE / (_CELLS - 1))
    likelihood = np.exp(-0.5 * middles**2 / (1 + _PRIOR_VARIANCES)) / np.sqrt(1 + _PRIOR_VARIANCES)
    shares = 1 / (1 + _PRIOR_VARIANCES) ** 3
    for _ in range(_ROUNDS):
        shares = shares * ((counts / (likelihood @ shares)) @ likelihood) + 0.01
    real = likelihood @ (shares * _PRIOR_VARIANCES / (1 + _PRIOR_VARIANCES)) / (likelihood @ shares)
    return real[cells]  # type: ignore[no-any-return]
