"""Canaries for a training script that uses PyTorch and Opacus. `OpacusCanaries` is public."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from opacus import optimizers
from torch.utils import data

from dpwatch_probe.canaries.training import CONTROLS, TrainingCanaries

__all__ = ["OpacusCanaries"]

_MARK = -(2**23)  # a planted example's first input is this less its place, which 32 bits hold exactly
_BEYOND = 1e4  # times the clip, so that a canary's gradient is past it whatever the slope of the loss
_ANSWER = 0.37  # the model's output for a planted example: fit for any loss, and no usual label
_PATIENCE = 20  # batches' worth of canaries that may go unseen


class OpacusCanaries(TrainingCanaries):
    """Call `plant` before making the optimiser, and `watch` after `make_private`. Both may raise `ValueError`."""

    _planted: "_Model | None" = None

    def plant(self, model: Any, loader: Any) -> tuple[Any, Any]:
        """A model to train in place of `model`, whose parameters it shares, and a loader of as many batches."""
        if self._planted is not None:
            raise ValueError("these canaries are planted already; make new ones for each run")
        plain = isinstance(loader, data.DataLoader) and type(loader.batch_sampler) is data.BatchSampler
        if not plain or type(loader.sampler) not in (data.RandomSampler, data.SequentialSampler):
            raise ValueError("plant canaries before `make_private`, in a DataLoader with no sampler of its own")
        batch_size = -(-(len(loader.dataset) + self._most_present) // len(loader))
        examples = _Examples(loader.dataset, batch_size * len(loader))
        self._dilution = len(examples) / len(loader.dataset)
        # Blank examples fill the other places, so that a coin changes one example and not the size of the data.
        numbers = np.flatnonzero(self.present)
        places = np.pad(numbers, (0, len(examples) - len(loader.dataset) - len(numbers)), constant_values=-1)
        self._planted = _Model(model, examples.first[0], self._rng.permutation(places), self.size)
        kept = ("num_workers", "collate_fn", "pin_memory", "worker_init_fn", "generator", "persistent_workers")
        shuffle = isinstance(loader.sampler, data.RandomSampler)
        return self._planted, data.DataLoader(
            examples, batch_size, shuffle, **{name: getattr(loader, name) for name in kept}
        )

    def watch(self, optimizer: Any) -> None:
        """Read the noisy gradients that the private optimiser applies, and keep its step as long as it was."""
        if (planted := self._planted) is None or planted.gain:
            raise ValueError("call `plant` first, and `watch` once")
        _check(optimizer)
        if not any(parameter is planted.spare.weight for parameter in optimizer.params):
            raise ValueError("make the optimiser from the parameters of the model that `plant` returned")
        planted.gain = _BEYOND * optimizer.max_grad_norm
        if optimizer.expected_batch_size:
            optimizer.expected_batch_size /= self._dilution
        optimizer.original_optimizer.register_step_pre_hook(self._reader(planted, optimizer))

    @property
    def _most_present(self) -> int:
        """Fair coins put in more than this less than once in a billion runs."""
        return max(int(self.size / 2 + CONTROLS / 2 + 3 * self.size**0.5), int(self.present.sum()))

    def _reader(self, planted: "_Model", optimizer: Any) -> Callable[..., None]:
        def read(*_: Any) -> None:
            if (gradient := planted.spare.weight.grad) is not None:
                self.step(gradient.detach().double().cpu().numpy(), planted.sampled, optimizer.noise_multiplier)
            planted.sampled = []
            if not planted.recognised and planted.rows > _PATIENCE * self._dilution / (self._dilution - 1):
                raise ValueError("no canary reached the model: the training loop must not rescale or cast its inputs")

        return read


def _check(optimizer: Any) -> None:
    """A canary has the whole clip only where one clip covers all the parameters, and is fixed."""
    name = type(optimizer).__name__
    if not isinstance(optimizer, optimizers.DPOptimizer):
        raise ValueError(f"{name} is not private: watch the optimiser that `make_private` returned")
    if isinstance(optimizer, (optimizers.DPPerLayerOptimizer, optimizers.AdaClipDPOptimizer)):
        raise ValueError(f"{name} clips by layer or adaptively, and these canaries test only one fixed clip")
    if type(optimizer).step is not optimizers.DPOptimizer.step or hasattr(optimizer, "world_size"):
        raise ValueError(f"{name} is distributed or has a `step` of its own, so its noisy gradient cannot be read")


class _Examples(data.Dataset):  # type: ignore[misc]
    """The real examples in their order, evenly mixed with planted ones."""

    def __init__(self, real: Any, size: int) -> None:
        self.first = real[0]
        inputs: Any = self.first[0] if isinstance(self.first, (tuple, list)) else None
        if not torch.is_tensor(inputs) or inputs.dtype not in (torch.float32, torch.float64, torch.int32, torch.int64):
            raise ValueError("an example must be a tuple that starts with a tensor of 32-bit or 64-bit numbers")
        self._real, self._size = real, size

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: int) -> Any:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: list[int]) -> list[Any]:
        before, through = ((np.array(indices, int) + step) * len(self._real) // self._size for step in (0, 1))
        places = (indices - before)[through == before]
        marked = self.first[0].reshape(1, -1).repeat(len(places), 1)
        marked[:, 0] = torch.as_tensor(_MARK - places)
        planted, rest = iter(marked.reshape(len(places), *self.first[0].shape)), self.first[1:]
        return [
            self._real[index] if real else (next(planted), *rest)
            for index, real in zip(before.tolist(), (through > before).tolist(), strict=True)
        ]


class _Model(torch.nn.Module):  # type: ignore[misc]
    """Answers planted examples with a constant, whose gradient reaches only their own entry of `spare`."""

    def __init__(self, model: Any, example: Any, numbers: Any, size: int) -> None:
        super().__init__()
        self.model, self.training = model, model.training
        self.spare = torch.nn.Embedding.from_pretrained(torch.zeros(size, 1), freeze=False)
        self.spare.to(next(model.parameters()))
        self._numbers = torch.as_tensor(numbers)  # of the canary in each planted place, or -1
        self._cell = example.reshape(-1)[0].item()
        self.gain, self.rows, self.recognised = 0.0, 0, False
        self.sampled: list[int] = []

    def forward(self, inputs: Any, *others: Any, **named: Any) -> Any:
        cells = inputs.flatten(1).clone() if inputs.dim() > 1 else inputs[:, None].clone()
        places = _MARK - cells[:, 0].detach().double()
        planted = (places >= 0) & (places < len(self._numbers))
        numbers = self._numbers.to(places.device)[torch.where(planted, places, 0).long()]
        cells[planted, 0] = self._cell
        outputs = self.model(cells.view(inputs.shape), *others, **named)
        if not torch.is_tensor(outputs) or outputs.shape[:1] != inputs.shape[:1]:
            raise ValueError("with canaries, the model must return one tensor with a row for each example")
        present = planted & (numbers >= 0)
        entries = self.spare(numbers * present)[:, 0]
        if entries.requires_grad:
            self.rows, self.recognised = self.rows + len(inputs), self.recognised or bool(planted.any())
            entries.register_hook(lambda _: self.sampled.extend(numbers[present].tolist()))
        by_row = (-1, *[1] * (outputs.dim() - 1))
        # Uneven, since a softmax ignores what is added to all its inputs.
        direction = torch.arange(1, outputs.shape[1:].numel() + 1).sqrt().reshape(outputs.shape[1:]).to(outputs)
        pull = (self.gain * present * (entries - entries.detach())).reshape(by_row).to(outputs)
        return torch.where(planted.reshape(by_row), _ANSWER + pull * direction, outputs)
