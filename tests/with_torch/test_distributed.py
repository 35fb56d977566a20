"""Two workers on gloo, over the loopback interface."""

import os

import pytest
import torch
from opacus import PrivacyEngine
from opacus.distributed import DifferentiallyPrivateDistributedDataParallel
from opacus.optimizers import DPOptimizer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dpwatch import audit_canaries
from dpwatch_probe.pytorch import OpacusCanaries

pytestmark = pytest.mark.filterwarnings("ignore")


def run(rank, seed, *, noise=1.5, all_add_noise=False, alike=False, **options):
    torch.manual_seed(0)
    examples = TensorDataset(torch.randn(200, 8), torch.randint(3, (200,)))
    canaries, engine = OpacusCanaries(1000, seed=2 * seed + rank), PrivacyEngine()
    model, loader = canaries.plant(
        DifferentiallyPrivateDistributedDataParallel(nn.Linear(8, 3)), DataLoader(examples, 50)
    )
    options = {"data_loader": loader, "noise_multiplier": noise, "max_grad_norm": 1.0, **options}
    model, optimizer, loader = engine.make_private(
        module=model, optimizer=torch.optim.SGD(model.parameters()), **options
    )
    canaries.watch(optimizer)
    if all_add_noise:
        optimizer.add_noise = lambda: DPOptimizer.add_noise(optimizer)
    torch.manual_seed(2 * seed + (0 if alike else rank))
    for _ in range(5):
        for inputs, targets in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), targets).backward()
            optimizer.step()
    members, scores = canaries.scores()
    claim = canaries.claim(engine) | {"noise_multiplier": 1.5}
    return scores.problem or audit_canaries(members, scores, dp_sgd=claim, seed=0).alarm


def worker(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.distributed.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    assert run(rank, 0) is False
    assert run(rank, 0, alike=True) is False  # Opacus adds noise on the first worker only
    assert run(rank, 0, clipping="per_layer", max_grad_norm=[1.0, 0.5]) is False
    assert run(rank, 0, noise=0.4) is True
    assert run(rank, 0, noise=1.5 / 2**0.5, all_add_noise=True) is False
    for seed in range(10):
        assert "noise repeats" in run(rank, seed, all_add_noise=True, alike=True)
    torch.distributed.destroy_process_group()


def test_sound_workers_pass_and_too_little_noise_or_the_same_noise_does_not(tmp_path):
    torch.multiprocessing.spawn(worker, ((tmp_path / "store").as_uri(),), nprocs=2)
