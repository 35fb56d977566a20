"""Real Opacus. These are collected only where it is installed, which it is not in CI."""

import numpy as np
import pytest
import torch
from opacus import PrivacyEngine
from opacus.utils.batch_memory_manager import BatchMemoryManager
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from dpwatch import audit_canaries
from dpwatch_probe.pytorch import OpacusCanaries

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLAIM = {"noise_multiplier": 1.5, "sample_rate": 0.25, "steps": 20}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def classes(shape=(8,), count=200):
    return TensorDataset(torch.randn(count, *shape), torch.randint(3, (count,)))


def private(model=None, examples=None, *, noise=1.5, count=1000, optimiser=torch.optim.SGD, workers=0, **options):
    canaries = OpacusCanaries(count, seed=0)
    model, loader = canaries.plant(model or nn.Linear(8, 3), DataLoader(examples or classes(), 50, num_workers=workers))
    options = {"noise_multiplier": noise, "max_grad_norm": 1.0, **options}
    made = PrivacyEngine().make_private(
        module=model, optimizer=optimiser(model.parameters(), lr=0.1), data_loader=loader, **options
    )
    canaries.watch(made[1])
    return canaries, *made


def train(model, optimizer, loader, loss=nn.functional.cross_entropy, epochs=5):
    for _ in range(epochs):
        for inputs, targets in loader:
            optimizer.zero_grad()
            loss(model(inputs), targets).backward()
            optimizer.step()


def measured(canaries):
    canaries.scores()
    words = canaries.measured.rstrip(".").split()
    return int(words[3]), float(words[11]), float(words[-1])


AS_CLAIMED = pytest.approx((20, 0.25, 1.5), rel=0.15)


@pytest.mark.parametrize(("noise", "alarm"), [(1.5, False), (0.4, True)])
def test_too_little_noise_is_proved_and_the_right_noise_passes(noise, alarm):
    canaries, *run = private(noise=noise)
    train(*run)
    assert audit_canaries(*canaries.scores(), dp_sgd=CLAIM, seed=0).alarm == alarm


def test_without_noise_the_model_learns_just_what_it_would_have():
    examples, weights = classes(), []
    for planted in (True, False):
        torch.manual_seed(1)
        model, canaries = nn.Linear(8, 3), OpacusCanaries(100, seed=0)
        module, loader = model, DataLoader(examples, 20)
        if planted:
            module, loader = canaries.plant(model, loader)
        run = PrivacyEngine().make_private(
            module=module,
            optimizer=torch.optim.SGD(module.parameters(), lr=0.5),
            data_loader=loader,
            noise_multiplier=0,
            max_grad_norm=1.0,
        )
        if planted:
            canaries.watch(run[1])
        train(*run)
        weights.append(model.weight.detach().numpy())
    np.testing.assert_array_equal(*weights)


def tokens():
    model = nn.Sequential(nn.Embedding(20, 4), nn.Flatten(), nn.Linear(24, 3))
    return model, TensorDataset(torch.randint(20, (200, 6)), torch.randint(3, (200,))), nn.functional.cross_entropy


def images():
    model = nn.Sequential(nn.Conv2d(1, 2, 3), nn.GroupNorm(1, 2), nn.Flatten(), nn.Linear(18, 3))
    return model, classes((1, 5, 5)), nn.functional.cross_entropy


def regression():
    return nn.Linear(8, 1), TensorDataset(torch.randn(200, 8), torch.randn(200, 1)), nn.functional.mse_loss


def probabilities():
    examples = TensorDataset(torch.randn(200, 8), torch.randint(2, (200, 1)).float())
    return nn.Sequential(nn.Linear(8, 1), nn.Sigmoid()), examples, nn.functional.binary_cross_entropy


@pytest.mark.parametrize("make", [tokens, images, regression, probabilities])
def test_other_models_and_losses_with_adam(make):
    model, examples, loss = make()
    canaries, *run = private(model, examples, optimiser=torch.optim.Adam)
    train(*run, loss)
    assert measured(canaries) == AS_CLAIMED


def test_ghost_clipping():
    canaries, model, optimizer, loss, loader = private(grad_sample_mode="ghost", criterion=nn.CrossEntropyLoss())
    train(model, optimizer, loader, loss)
    assert measured(canaries) == AS_CLAIMED


def test_batches_that_are_split_to_save_memory():
    canaries, model, optimizer, loader = private()
    with BatchMemoryManager(data_loader=loader, max_physical_batch_size=16, optimizer=optimizer) as split:
        train(model, optimizer, split)
    assert measured(canaries) == AS_CLAIMED


def test_gradient_accumulation_that_was_not_accounted_shows():
    canaries, model, optimizer, loader = private(poisson_sampling=False)
    for _ in range(10):
        for index, (inputs, targets) in enumerate(loader):
            nn.functional.cross_entropy(model(inputs), targets).backward()
            if index % 2:
                optimizer.step()
                optimizer.zero_grad()
    assert measured(canaries) == pytest.approx((20, 0.5, 1.5), rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"clipping": "adaptive", "target_unclipped_quantile": 0.5, "clipbound_learning_rate": 0.2}
            | {"max_clipbound": 9.0, "min_clipbound": 0.1, "unclipped_num_std": 9.0},
            "adaptively",
        ),
    ],
)
def test_clipping_that_canaries_cannot_test_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        private(**options)


def test_a_script_that_is_wired_wrongly_is_refused():
    canaries, model = OpacusCanaries(100), nn.Linear(8, 3)
    with pytest.raises(ValueError, match="no sampler of its own"):
        canaries.plant(model, DataLoader(classes(), 50, sampler=WeightedRandomSampler([1] * 200, 200)))
    _, loader = canaries.plant(model, DataLoader(classes(), 50))
    plain = torch.optim.SGD(model.parameters(), lr=0.1)
    with pytest.raises(ValueError, match="not private"):
        canaries.watch(plain)
    options = {"data_loader": loader, "noise_multiplier": 1.0, "max_grad_norm": 1.0}
    other = nn.Linear(8, 3)
    made = PrivacyEngine().make_private(module=other, optimizer=torch.optim.SGD(other.parameters()), **options)
    with pytest.raises(ValueError, match="the model that `plant` returned"):
        canaries.watch(made[1])
    with pytest.raises(ValueError, match="nothing was tested"):
        canaries.scores()


def problem(canaries):
    return canaries.scores()[1].problem


def passes(canaries):
    result = audit_canaries(*canaries.scores(), dp_sgd=CLAIM, seed=0)
    return not result.alarm and not problem(canaries)


def layers():
    return nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 3))


@pytest.mark.parametrize(
    "options",
    [{}, {"clipping": "per_layer", "max_grad_norm": [0.1, 1, 2, 0.5]}, {"grad_sample_mode": "ew"}, {"workers": 1}],
)
def test_sound_ways_to_train_pass(options):
    canaries, *run = private(layers(), **options)
    train(*run)
    assert measured(canaries) == AS_CLAIMED
    assert passes(canaries)


def test_evaluating_on_the_private_loader_adds_no_canaries():
    canaries, *run = private()
    for _ in range(5):
        list(run[2])
        train(*run, epochs=1)
    assert measured(canaries) == AS_CLAIMED


def test_batches_that_are_used_again_get_no_verdict():
    canaries, model, optimizer, loader = private()
    train(model, optimizer, list(loader))
    assert "no new batch" in problem(canaries)


def test_whole_batches_joined_by_skipping_steps_show():
    canaries, model, optimizer, loader = private()
    for index in range(40):
        optimizer.signal_skip_step(index % 2 == 0)
    train(model, optimizer, loader, epochs=10)
    assert measured(canaries) == pytest.approx((20, 0.44, 1.5), rel=0.2)


@pytest.mark.parametrize("period", [1, 4])
def test_noise_that_is_reseeded_never_passes(period):
    for seed in range(10):
        canaries, model, optimizer, loader = private()
        for step in range(20):
            if step % period == 0:
                torch.manual_seed(seed)
            train(model, optimizer, [next(iter(loader))], epochs=1)
        assert "noise repeats" in problem(canaries)


def by_entry(gradient):
    return gradient.clamp(-1, 1)


def by_layer(gradient):
    return gradient.renorm(2, 0, 1.0)


@pytest.mark.parametrize("clip", [by_entry, by_layer])
def test_clipping_each_part_to_the_whole_bound_never_passes(clip):
    canaries, model, optimizer, loader = private(layers())

    def clip_and_accumulate():
        for parameter in optimizer.params:
            parameter.summed_grad = clip(parameter.grad_sample).sum(0)

    optimizer.clip_and_accumulate = clip_and_accumulate
    train(model, optimizer, loader)
    assert "clipping left" in problem(canaries)


def test_an_adapter_that_a_second_optimiser_trains_is_named():
    model = layers()
    canaries, *run = private(model, optimiser=lambda _, lr: torch.optim.SGD(model[0].parameters(), lr))
    second = torch.optim.SGD(model[2].parameters(), 0.1)

    def step_too(*_):
        second.step()
        for parameter in model[2].parameters():
            parameter.grad = parameter.grad_sample = None

    run[1].original_optimizer.register_step_post_hook(step_too)
    train(*run)
    assert "'2.weight' changed outside" in problem(canaries)


@pytest.mark.parametrize(("share", "name"), [(0, "2.bias"), (0.5, "0.weight")])
def test_a_parameter_with_too_little_noise_is_named(share, name):
    model = layers()
    canaries, *run = private(model)
    add_noise, parameter = run[1].add_noise, model.get_parameter(name)

    def spare_one():
        add_noise()
        parameter.grad = torch.lerp(parameter.summed_grad, parameter.grad, share)

    run[1].add_noise = spare_one
    train(*run)
    assert f"{name!r} gets no noise" in problem(canaries)


def test_nested_batches_and_the_claim_of_the_accountant_or_the_textbook():
    examples = [{"in": {"x": x}, "label": y} for x, y in classes()]
    canaries, engine = OpacusCanaries(1000, seed=0), PrivacyEngine()
    model, loader = canaries.plant(nn.Linear(8, 3), DataLoader(examples, 50))
    assert 50 / len(loader.dataset) == CLAIM["sample_rate"]
    options = {"data_loader": loader, "noise_multiplier": 1.5, "max_grad_norm": 1.0}
    model, optimizer, loader = engine.make_private(
        module=model, optimizer=torch.optim.SGD(model.parameters()), **options
    )
    canaries.watch(optimizer)
    for _ in range(5):
        train(model, optimizer, ((batch["in"]["x"], batch["label"]) for batch in loader), epochs=1)
    assert canaries.claim(engine) == CLAIM
    assert passes(canaries)


def test_steps_with_no_real_example_still_have_their_canaries():
    canaries = OpacusCanaries(100, seed=0)
    model, loader = canaries.plant(nn.Linear(8, 3), DataLoader(classes(count=10), 1))
    options = {"data_loader": loader, "noise_multiplier": 1.5, "max_grad_norm": 1.0}
    run = PrivacyEngine().make_private(module=model, optimizer=torch.optim.SGD(model.parameters()), **options)
    canaries.watch(run[1])
    train(*run)
    assert measured(canaries) == pytest.approx((50, 0.1, 1.5), rel=0.15)
    assert not problem(canaries)
