"""Canaries for a training script that uses PyTorch and Opacus. `OpacusCanaries` is public.

Canaries never enter the model. The run's own sampler draws them beside each batch, its own clipping says how much of a
huge gradient is kept, and its own optimiser adds noise to a spare vector that holds that much for each canary drawn.
"""

import copy
import functools
import gc
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from opacus import grad_sample, optimizers
from opacus.data_loader import DPDataLoader
from torch.utils import data

from dpwatch_probe.canaries.torch_sampling import CanaryBatches
from dpwatch_probe.canaries.training import BLANKS, CONTROLS, TrainingCanaries

__all__ = ["OpacusCanaries"]

_ROUNDING = 1.02  # times the clip, that sound clipping may keep in 16-bit arithmetic
_LEAST_NOISE = 0.5  # of the spare vector's variance, that each parameter's noise must have
_ENOUGH_DRAWS = 1000  # of each: sound noise then falls short of that with a chance under 1e-20


class OpacusCanaries(TrainingCanaries):
    """Call `plant` before `make_private`, and `watch` after it. Both may raise `ValueError`."""

    _model: Any = None
    _optimizer: Any = None

    def plant(self, model: Any, loader: Any) -> tuple[Any, Any]:
        """`model` itself, and a loader of the same batches by which `watch` finds the private sampler."""
        if self._model is not None:
            raise ValueError("these canaries are planted already; make new ones for each run")
        plain = isinstance(loader, data.DataLoader) and type(loader.batch_sampler) is data.BatchSampler
        if not plain or type(loader.sampler) not in (data.RandomSampler, data.SequentialSampler):
            raise ValueError("plant canaries before `make_private`, in a DataLoader with no sampler of its own")
        self._model, self._collate = model, functools.partial(loader.collate_fn)
        self._loader = copy.copy(loader)
        vars(self._loader).update(collate_fn=self._collate, batch_sampler=copy.copy(loader.batch_sampler))
        return model, self._loader

    def watch(self, optimizer: Any) -> None:
        """Follow each step of the private optimiser. In a distributed run, every worker calls this."""
        if self._model is None or self._optimizer is not None:
            raise ValueError("call `plant` first, and `watch` once")
        name = type(optimizer).__name__
        if not isinstance(optimizer, optimizers.DPOptimizer):
            raise ValueError(f"{name} is not private: watch the optimiser that `make_private` returned")
        if isinstance(optimizer, (optimizers.AdaClipDPOptimizer, optimizers.FSDPOptimizerFastGradientClipping)):
            raise ValueError(f"{name} clips adaptively or shards the model, which these canaries cannot test")
        self._names = {parameter: name for name, parameter in self._model.named_parameters()}
        if not all(parameter in self._names for parameter in optimizer.params):
            raise ValueError("make the optimiser from the parameters of the model that `plant` returned")
        self._optimizer, first = optimizer, optimizer.params[0]
        self._workers = getattr(optimizer, "world_size", 1)
        self.present = self._from_all(torch.as_tensor(self.present, device=first.device))[0].cpu().numpy()
        self._batches = CanaryBatches(self.size, getattr(optimizer, "rank", 0))
        private = (each for each in _alive(DPDataLoader) if each.collate_fn.wrapped_collator_fn is self._collate)
        loader = next(private, self._loader)  # without Poisson sampling, Opacus keeps the loader
        self._batches.follow(loader.batch_sampler, len(loader.dataset))
        self._ghost = None
        if isinstance(optimizer, optimizers.DPOptimizerFastGradientClipping):
            modules = _alive(grad_sample.GradSampleHooksFastGradientClipping)
            self._ghost = next((each for each in modules if first in set(each.trainable_parameters)), None)
            if self._ghost is None:
                raise ValueError(f"{name} expects ghost clipping, but no module does it for these parameters")
        self._spare = torch.nn.Parameter(first.new_zeros(self.size))
        self._checksums: dict[Any, int] = {}  # taken at the first step, so that a checkpoint may be loaded before it
        self._noise_seen: dict[Any, Any] = {}  # by parameter: its noise's energy, the energy due, draws and steps
        _before(optimizer, "pre_step", self._count_rows)
        _before(optimizer, "scale_grad", self._noisy_step)
        optimizer.original_optimizer.register_step_post_hook(
            lambda *_: self._checksums.update(_checksums(optimizer.params))
        )

    def scores(self) -> Any:
        """As `TrainingCanaries.scores`. Call it before merging adapters or loading other weights."""
        if self._steps:
            self._check_unchanged(set(self._names).difference(self._optimizer.params))
        return super().scores()

    @staticmethod
    def claim(engine: Any) -> dict[str, float]:
        """What the accountant of a `PrivacyEngine` has counted so far, as `dp_sgd` for `dpwatch.audit_canaries`."""
        if len(history := engine.accountant.history) != 1:
            raise ValueError(f"a claim has one noise multiplier and rate, but the accountant has {len(history)}")
        return dict(zip(("noise_multiplier", "sample_rate", "steps"), history[0], strict=True))

    def _count_rows(self) -> None:
        first = self._optimizer.params[0]
        self._batches.saw(len(first._norm_sample if self._ghost else self._optimizer._get_flat_grad_sample(first)))

    @torch.no_grad()  # type: ignore[untyped-decorator]
    def _noisy_step(self) -> None:
        """Runs when the real parameters have their noise, and before their gradients are averaged."""
        optimizer, spare = self._optimizer, self._spare
        self._checksums = self._checksums or _checksums(self._names)
        self._check_unchanged(parameter for parameter in self._names if parameter.requires_grad)
        drawn = self._batches.take(optimizer.accumulated_iterations)
        if drawn is None:
            self._rule_out("a step had no new batch from the loader that `make_private` returned")
            drawn = np.zeros(0, int)
        counts = torch.as_tensor(np.bincount(drawn[self.present[drawn]], minlength=self.size)).to(spare)
        spare.summed_grad, spare.grad = counts * self._kept(), None
        with _swapped([optimizer.original_optimizer], "param_groups", [[{"params": [spare]}]]):
            optimizer.add_noise()
            if spare.grad is None:
                raise ValueError("`add_noise` must add noise to all of `optimizer.params`, or it cannot be audited")
            own = spare.grad[BLANKS].clone()
            if self._workers > 1:
                optimizer.reduce_gradients()
        noises = [noise for noise in self._from_all(own) if noise.any()]
        for noise in noises if len(noises) > 1 else ():
            self._noise.add(noise.double().cpu().numpy())
        self._check_noise(float(own.float().square().mean()))
        controls = torch.stack(self._from_all(counts[:CONTROLS])).nonzero()[:, 1].tolist()
        multiplier = optimizer.noise_multiplier * max(len(noises), 1) ** 0.5
        self.step(spare.grad.double().cpu().numpy(), controls, multiplier)

    def _kept(self) -> float:
        """The norm that the run's clipping leaves of a gradient that is huge in every entry of every layer.

        Two examples have it, so that clipping their sum shows. The layers' sizes vary, so that one left out shows.
        """
        optimizer, parameters = self._optimizer, self._optimizer.params
        sizes = (optimizer.max_grad_norm * 10 ** self._rng.uniform(0.5, 2.5, len(parameters))).tolist()
        if self._ghost:
            norms = [p.new_full((2,), size) for p, size in zip(parameters, sizes, strict=True)]
            with _swapped(parameters, "_norm_sample", norms):
                kept = float(self._ghost.get_clipping_coef().mean() * np.linalg.norm(sizes))
        else:
            huge = [p.new_full((2, *p.shape), size) for p, size in zip(parameters, sizes, strict=True)]
            with _swapped(parameters, "grad_sample", huge), _swapped(parameters, "summed_grad", [None] * len(huge)):
                optimizer.clip_and_accumulate()
                kept = math.hypot(*(float(p.summed_grad.double().norm()) for p in parameters)) / 2
        if kept > _ROUNDING * optimizer.max_grad_norm:
            times = kept / optimizer.max_grad_norm
            self._rule_out(f"clipping left one example's gradient {times:.3g} times as long as `max_grad_norm`")
        return kept

    def _check_noise(self, variance: float) -> None:
        """Each parameter must get the noise that the spare vector got, since the canaries speak for them all."""
        for p in self._optimizer.params:
            energy = float(p.grad.float().dist(p.summed_grad.view_as(p))) ** 2
            seen = self._noise_seen.pop(p, 0) + np.array([energy, variance * p.numel(), p.numel(), 1])
            if seen[2] < _ENOUGH_DRAWS or seen[3] < _ENOUGH_DRAWS / len(self.present[BLANKS]):
                self._noise_seen[p] = seen
                short = seen[0] == 0 < seen[1] and seen[3] > 1
            else:
                short = seen[0] < _LEAST_NOISE * seen[1]
            if short:
                self._rule_out(f"the parameter {self._names[p]!r} gets no noise, or less than the others")

    def _check_unchanged(self, parameters: Any) -> None:
        for parameter, total in _checksums(parameters).items():
            if total != self._checksums[parameter]:
                self._rule_out(f"the parameter {self._names[parameter]!r} changed outside the private optimiser")

    def _rule_out(self, problem: str) -> None:
        self._problem = self._problem or problem

    def _from_all(self, tensor: Any) -> list[Any]:
        """Each worker's `tensor`."""
        if self._workers == 1:
            return [tensor]
        gathered = [torch.empty_like(tensor) for _ in range(self._workers)]
        torch.distributed.all_gather(gathered, tensor)
        return gathered


def _alive(kind: type) -> Iterator[Any]:
    """Its instances, the young first. Opacus gives an optimiser no link to its loader, nor to its ghost clipping."""
    for generation in (0, 1, None):
        yield from (each for each in reversed(gc.get_objects(generation)) if issubclass(type(each), kind))


def _checksums(parameters: Any) -> dict[Any, int]:
    """A checksum of each parameter's bits. Its version counter would miss a write through `.data`."""
    return {p: zlib.crc32(p.detach().reshape(-1).view(torch.uint8).cpu().numpy()) for p in parameters}


def _before(owner: Any, method: str, first: Any) -> None:
    original = getattr(owner, method)

    def both(*arguments: Any, **named: Any) -> Any:
        first()
        return original(*arguments, **named)

    setattr(owner, method, both)


@contextmanager
def _swapped(owners: list[Any], name: str, values: list[Any]) -> Iterator[None]:
    """Give each owner another value of one attribute, for a while."""
    before = [getattr(owner, name) for owner in owners]
    try:
        for owner, value in zip(owners, values, strict=True):
            setattr(owner, name, value)
        yield
    finally:
        for owner, value in zip(owners, before, strict=True):
            setattr(owner, name, value)
