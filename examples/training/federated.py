"""Federated averaging with private clients, audited in one run. Canary clients take the same path as real ones."""

import sys

import numpy as np

import dpwatch
from dpwatch_probe import TrainingCanaries

CLAIM = {"noise_multiplier": 2.5, "sample_rate": 0.25, "steps": 20}  # a step is a round, and clients are sampled
FEATURES, ENTRIES = 10, 4


def local_update(weights, features, labels):
    local = weights.copy()
    for _ in range(5):
        local -= (1 / (1 + np.exp(-features @ local)) - labels) @ features / len(labels)
    return local - weights


def clip_norm(update):
    return update / max(np.linalg.norm(update), 1.0)


def clip_entries(update):
    """The fault: an update with many large entries keeps a norm above 1."""
    return update.clip(-1.0, 1.0)


def aggregate(updates, size, clip, rng):
    """The server's own code, which knows nothing of canaries."""
    return sum(map(clip, updates), np.zeros(size)) + rng.normal(0, CLAIM["noise_multiplier"], size)


def train(clients, canaries, clip, rng):
    """An update holds the model's weights, then a spare row for each canary. Canaries are the first clients."""
    weights, size = np.zeros(FEATURES), FEATURES + canaries.size * ENTRIES

    def update_of(client):
        update = np.zeros(size)
        if client < canaries.size:
            update[FEATURES:].reshape(-1, ENTRIES)[client] = 1e4 * canaries.present[client]
        else:
            update[:FEATURES] = local_update(weights, *clients[client - canaries.size])
        return update

    for _ in range(CLAIM["steps"]):
        chosen = np.flatnonzero(rng.random(canaries.size + len(clients)) < CLAIM["sample_rate"])
        total = aggregate(map(update_of, chosen), size, clip, rng)
        canaries.step(total[FEATURES:].reshape(-1, ENTRIES), chosen[chosen < canaries.size], CLAIM["noise_multiplier"])
        weights += total[:FEATURES] / (CLAIM["sample_rate"] * len(clients))
    return weights


def audit(clip, seed=None):
    rng = np.random.default_rng(seed)
    canaries = TrainingCanaries(8000, seed=rng.integers(2**63))
    clients = [(rows, rows @ np.arange(FEATURES) > 0) for rows in rng.normal(size=(200, 20, FEATURES))]
    train(clients, canaries, clip, rng)
    return dpwatch.audit_canaries(*canaries.scores(), dp_sgd=CLAIM, seed=seed)


if __name__ == "__main__":
    for clip in (clip_norm, clip_entries):
        print(f"{clip.__name__}: {audit(clip, *map(int, sys.argv[1:]))}")
