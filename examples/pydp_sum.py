"""A bounded sum released through python-dp, the binding of Google's library."""

from pydp.algorithms.laplacian import BoundedSum


def noisy_sum(amounts, epsilon):
    return BoundedSum(epsilon=epsilon, lower_bound=0, upper_bound=10, dtype="int").quick_result(amounts)
