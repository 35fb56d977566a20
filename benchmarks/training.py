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
CLIPS = {
    "nothing": lambda gradients: gradients,
    "each entry": lambda gradients: gradients.clamp(-1, 1),
    "each layer": lambda gradients: gradients.renorm(2, 0, 1),
}


def digits():
    import torch
    from sklearn.datasets import load_digits

    table, order = load_digits(), np.random.default_rng(0).permutation(1797)[:1500]
    images, labels = torch.tensor(table.data[order] / 8 - 1, dtype=torch.float32), torch.tensor(table.target[order])
    model = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.Tanh(), torch.nn.Linear(32, 10))
    examples = torch.utils.data.TensorDataset(images, labels)
    return model, examples, lambda model, batch: torch.nn.functional.cross_entropy(model(batch[0]), batch[1])


def lora():
    import torch
    from peft import LoraConfig, get_peft_model
    from transformers import GPT2Config, GPT2LMHeadModel

    config = GPT2Config(vocab_size=256, n_positions=16, n_embd=64, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0)
    adapter = LoraConfig(task_type="CAUSAL_LM", r=4, target_modules=["c_attn"], fan_in_fan_out=True)
    examples = [{"input_ids": tokens, "labels": tokens} for tokens in torch.randint(256, (400, 16))]
    return get_peft_model(GPT2LMHeadModel(config), adapter), examples, lambda model, batch: model(**batch).loss


class Run:
    """One training script. `clip` is "norm" or a name in `CLIPS`, and the seed is set again every `reseed` steps."""

    def __init__(self, seed, task, noise=1.75, batches=10, poisson=True, clip="norm", count=10_000, reseed=None):
        import torch
        from opacus import PrivacyEngine

        from dpwatch_probe.pytorch import OpacusCanaries

        self.reseed, self.set_seed = reseed, lambda: torch.manual_seed(seed)
        self.set_seed()
        model, examples, self.loss = task()
        loader = torch.utils.data.DataLoader(examples, len(examples) // batches, shuffle=True)
        self.canaries = OpacusCanaries(count, seed=seed) if count else None
        if self.canaries:
            model, loader = self.canaries.plant(model, loader)
        self.model, self.optimizer, self.loader = PrivacyEngine().make_private(
            module=model.train(),
            optimizer=torch.optim.SGD(model.parameters(), lr=0.7),
            data_loader=loader,
            noise_multiplier=noise,
            max_grad_norm=1.0,
            poisson_sampling=poisson,
        )
        start = time.process_time()
        if self.canaries:
            self.canaries.watch(self.optimizer)
        self.seconds = time.process_time() - start
        if clip != "norm":
            self.optimizer.clip_and_accumulate = lambda: self._sum(CLIPS[clip])

    def _sum(self, clip):
        for parameter in self.optimizer.params:
            parameter.summed_grad = clip(parameter.grad_sample).sum(0)

    def train(self, epochs=EPOCHS):
        start = time.process_time()
        for step, batch in enumerate(batch for _ in range(epochs) for batch in self.loader):
            if self.reseed and step % self.reseed == 0:
                self.set_seed()
            self.optimizer.zero_grad()
            self.loss(self.model, batch).backward()
            self.optimizer.step()
        self.seconds += time.process_time() - start
        return self.canaries.scores() if self.canaries else None


def audited(*runs, claim=CLAIM, **keys):
    return dpwatch.audit_canaries(*map(list, zip(*runs, strict=True)), dp_sgd=claim, seed=0, **keys)


def report(name, results):
    bound = statistics.median(result.lower_bound for result in results)
    print(f"{name}: {sum(r.alarm for r in results)} of {len(results)} convicted, median bound {bound:.2f}", flush=True)


def cost(task, tries):
    ratios = []
    for seed in range(tries):
        runs = []
        for count in (10_000, 0):
            runs.append(Run(seed, task, count=count))
            runs[-1].train()
        ratios.append(runs[0].seconds / runs[1].seconds)
        same = []
        for count in (10_000, 0):
            (run := Run(seed, task, noise=0, count=count)).train(1)
            same.append(list(run.model.parameters()))
        assert all(one.equal(other) for one, other in zip(*same, strict=True))
    print(f"CPU time with canaries: {statistics.median(ratios):.2f} times, and without noise the same weights")


def sound(task, tries):
    scores = [Run(seed, task).train() for seed in range(4 * tries)]
    report("sound", [audited(each) for each in scores])
    print("of which no verdict:", sum(bool(each[1].problem) for each in scores))
    report("sound, with independent", [audited(each, independent=True) for each in scores])
    report("sound, four runs together", [audited(*scores[i : i + 4]) for i in range(0, len(scores), 4)])
    print("jax_privacy's median bound:", peer_epsilon(scores, gaussian=True), flush=True)


def epochs(task, tries):
    """Sound runs that train on for too long."""
    twice = [Run(seed, task).train(2 * EPOCHS) for seed in range(3 * tries)]
    for together in (1, 2, 3):
        report(f"twice the epochs, {together} run(s)", [audited(*twice[i::tries][:together]) for i in range(tries)])
    report("twice the epochs, with independent", [audited(each, independent=True) for each in twice[:tries]])
    report("four times the epochs", [audited(Run(seed, task).train(4 * EPOCHS)) for seed in range(tries)])


def noise(task, tries):
    report("half the noise", [audited(Run(seed, task, noise=0.875).train()) for seed in range(tries)])


def faults(task, tries):
    for clip in CLIPS:
        report(f"{clip} clipped", [audited(Run(seed, task, clip=clip).train()) for seed in range(tries)])
    report("twice the rate", [audited(Run(seed, task, batches=5).train(2 * EPOCHS)) for seed in range(tries)])
    for name, steps in (("step", 1), ("epoch", 10)):
        refused = sum(bool(Run(seed, task, reseed=steps).train()[1].problem) for seed in range(tries))
        print(f"reseeded at each {name}: a pass is ruled out in {refused} of {tries}", flush=True)


def unseen(task, tries):
    shuffled = [Run(seed, task, poisson=False).train() for seed in range(tries)]
    report("shuffled batches", [audited(each) for each in shuffled])
    report("shuffled batches, all runs together, with independent", [audited(*shuffled, independent=True)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {part.__name__: part for part in (noise, faults, sound, epochs, cost, unseen)}
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--lora", action="store_true", help="train a small GPT-2, which needs transformers and peft")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts:
        parts[name](lora if arguments.lora else digits, arguments.runs)
