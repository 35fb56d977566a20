"""Faults in a training run with real Opacus, on scikit-learn's digits. It needs `pip install '.[opacus]' scikit-learn`.

With jax-privacy installed too, its one-run auditor gets the same scores.
"""

import argparse
import statistics
import time
import warnings

import numpy as np

import dpwatch
from benchmarks.one_run import peer_epsilon

CLAIM = {"noise_multiplier": 1.75, "sample_rate": 0.1, "steps": 200}
EPOCHS = 20


class Run:
    """One training script. `clip` is "norm", or a fault: "none", or "value" for each entry on its own."""

    def __init__(self, seed, noise=1.75, batches=10, poisson=True, clip="norm", count=10_000):
        import torch
        from opacus import PrivacyEngine
        from sklearn.datasets import load_digits

        from dpwatch_probe.pytorch import OpacusCanaries

        torch.manual_seed(seed)
        digits, order = load_digits(), np.random.default_rng(0).permutation(1797)
        self.images = torch.tensor(digits.data[order] / 8 - 1, dtype=torch.float32)
        self.labels, self.loss = torch.tensor(digits.target[order]), torch.nn.functional.cross_entropy
        model = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.Tanh(), torch.nn.Linear(32, 10))
        examples = torch.utils.data.TensorDataset(self.images[:1500], self.labels[:1500])
        loader = torch.utils.data.DataLoader(examples, 1500 // batches, shuffle=True)
        self.canaries = OpacusCanaries(count, seed=seed) if count else None
        if self.canaries:
            model, loader = self.canaries.plant(model, loader)
        self.model, self.optimizer, self.loader = PrivacyEngine().make_private(
            module=model,
            optimizer=torch.optim.SGD(model.parameters(), lr=0.7),
            data_loader=loader,
            noise_multiplier=noise,
            max_grad_norm=1.0,
            poisson_sampling=poisson,
        )
        if self.canaries:
            self.canaries.watch(self.optimizer)
        if clip != "norm":
            self.optimizer.clip_and_accumulate = lambda: self._sum(1.0 if clip == "value" else np.inf)
        self.seconds = 0.0

    def _sum(self, most):
        for parameter in self.optimizer.params:
            parameter.summed_grad = parameter.grad_sample.clamp_(-most, most).sum(0)

    def train(self, epochs=EPOCHS):
        start = time.process_time()
        for _ in range(epochs):
            for inputs, targets in self.loader:
                self.optimizer.zero_grad()
                self.loss(self.model(inputs), targets).backward()
                self.optimizer.step()
        self.seconds += time.process_time() - start
        return self.canaries.scores() if self.canaries else None

    @property
    def accuracy(self):
        right = self.model.eval()(self.images[1500:]).argmax(1) == self.labels[1500:]
        self.model.train()
        return right.float().mean().item()


def audited(*runs, claim=CLAIM, **keys):
    return dpwatch.audit_canaries(*map(list, zip(*runs, strict=True)), dp_sgd=claim, seed=0, **keys)


def report(name, results):
    bound = statistics.median(result.lower_bound for result in results)
    print(f"{name}: {sum(r.alarm for r in results)} of {len(results)} convicted, median bound {bound:.2f}", flush=True)


def cost(name, runs):
    accuracies = [run.accuracy for run in runs]
    error = statistics.stdev(accuracies) / len(runs) ** 0.5
    seconds = statistics.median(run.seconds for run in runs)
    print(f"{name}: accuracy {statistics.mean(accuracies):.1%} ± {error:.1%}, {seconds:.1f} s of CPU", flush=True)


def epochs(tries):
    """Sound runs, some of which then train on for too long."""
    runs = [Run(seed) for seed in range(4 * tries)]
    scores = [run.train() for run in runs]
    report("sound", [audited(each) for each in scores])
    report("sound, with independent", [audited(each, independent=True) for each in scores])
    report("sound, four runs together", [audited(*scores[i : i + 4]) for i in range(0, len(scores), 4)])
    print("jax_privacy's median bound:", peer_epsilon(scores, gaussian=True), flush=True)
    cost("with canaries", runs)
    plain = [Run(seed, count=0) for seed in range(4 * tries)]
    for run in plain:
        run.train()
    cost("without", plain)
    twice = [run.train() for run in runs[: 3 * tries]]
    for together in (1, 2, 3):
        report(f"twice the epochs, {together} run(s)", [audited(*twice[i::tries][:together]) for i in range(tries)])
    report("twice the epochs, with independent", [audited(each, independent=True) for each in twice[:tries]])
    report("four times the epochs", [audited(run.train(2 * EPOCHS)) for run in runs[:tries]])


def faults(tries):
    report("half the noise", [audited(Run(seed, noise=0.875).train()) for seed in range(tries)])
    report("no clipping", [audited(Run(seed, clip="none").train()) for seed in range(tries)])
    report("twice the rate", [audited(Run(seed, batches=5).train(2 * EPOCHS)) for seed in range(tries)])


def unseen(tries):
    shuffled = [Run(seed, poisson=False).train() for seed in range(tries)]
    report("shuffled batches", [audited(each) for each in shuffled])
    report("shuffled batches, all runs together, with independent", [audited(*shuffled, independent=True)])
    report("each entry clipped", [audited(Run(seed, clip="value").train()) for seed in range(-(-tries // 3))])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {part.__name__: part for part in (faults, epochs, unseen)}
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--runs", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts:
        parts[name](arguments.runs)
