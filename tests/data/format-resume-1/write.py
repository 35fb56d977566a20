"""The audits in this folder. A file names its mechanism's source, so this one must not change."""

import numpy as np

import dpwatch

INPUTS = {
    "pair": {"x": 0, "x_prime": 1, "estimate": True},
    "search": {"x": [1.0], "neighbours": "add_remove", "domain": {"min": 0, "max": 1, "rows": [0, 9]}},
}
CALLS, SETTINGS, RNG = [], {}, np.random.default_rng(0)


def total(x):
    CALLS.append(x)
    return float(np.sum(x) + RNG.laplace(0, SETTINGS["scale"]))


total.__module__ = "__main__"


def audit(name, path, scale, max_calls):
    SETTINGS["scale"] = scale
    return dpwatch.audit(total, epsilon=1, alpha=1e-4, seed=0, resume=path, max_calls=max_calls, **INPUTS[name])


if __name__ == "__main__":
    for max_calls in (300, 600):
        print(audit("search", "search.jsonl", 1.0, max_calls))
    print(audit("pair", "pair.jsonl", 0.2, 600))
