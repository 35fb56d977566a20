"""DP-SGD written by hand, and audited in one run. To break it, halve the noise in `train` but not in the claim."""

import numpy as np

import dpwatch
from dpwatch_probe import TrainingCanaries

CLAIM = {"noise_multiplier": 1.75, "sample_rate": 0.1, "steps": 200}
ENTRIES = 4  # for each canary. With only one, clipping each entry would look like clipping the norm.


def clipped(gradients, clip):
    return gradients * clip / np.maximum(np.linalg.norm(gradients, axis=1, keepdims=True), clip)


def train(features, labels, canaries, rng, noise_multiplier, sample_rate, steps, clip=1.0, clipped=clipped):
    """Logistic regression. The canaries are numbered from 0, and the real examples follow them."""
    weights = np.zeros(features.shape[1])
    for _ in range(steps):
        batch = np.flatnonzero(rng.random(canaries.size + len(labels)) < sample_rate)
        planted, real = batch[batch < canaries.size], batch[batch >= canaries.size] - canaries.size

        gradients = (1 / (1 + np.exp(-features[real] @ weights)) - labels[real])[:, None] * features[real]
        pulls = np.outer(canaries.present[planted], [1e4] * ENTRIES)  # each canary's gradient, in its own spare row

        spare = np.zeros((canaries.size, ENTRIES))
        spare[planted] = clipped(pulls, clip)
        total = np.append(spare, clipped(gradients, clip).sum(axis=0))
        noisy = total + rng.normal(0, noise_multiplier * clip, len(total))

        canaries.step(noisy[: spare.size].reshape(spare.shape), planted, noise_multiplier)
        weights -= 0.5 * noisy[spare.size :] / (sample_rate * len(labels))
    return weights


def made_up_data(rng):
    features = rng.normal(size=(2000, 10))
    return features, (features @ np.arange(10) > 0).astype(float)


if __name__ == "__main__":
    rng, canaries = np.random.default_rng(), TrainingCanaries()
    train(*made_up_data(rng), canaries, rng, **CLAIM)
    print(dpwatch.audit_canaries(*canaries.scores(), dp_sgd=CLAIM))
    print(canaries.measured)
