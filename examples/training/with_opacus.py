"""A small network on scikit-learn's digits, trained with Opacus and audited in the same run."""

import torch
from opacus import PrivacyEngine
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset

import dpwatch
from dpwatch_probe.pytorch import OpacusCanaries

digits = load_digits()
images, labels = torch.tensor(digits.data / 8 - 1, dtype=torch.float32), torch.tensor(digits.target)
model = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.Tanh(), torch.nn.Linear(32, 10))
loader = DataLoader(TensorDataset(images[:1500], labels[:1500]), batch_size=150)

canaries = OpacusCanaries()  # added
model, loader = canaries.plant(model, loader)  # added
optimizer = torch.optim.SGD(model.parameters(), lr=0.7)
engine = PrivacyEngine()
model, optimizer, loader = engine.make_private(
    module=model, optimizer=optimizer, data_loader=loader, noise_multiplier=1.75, max_grad_norm=1.0
)
canaries.watch(optimizer)  # added

for _ in range(20):
    for inputs, targets in loader:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(inputs), targets).backward()
        optimizer.step()

print(dpwatch.audit_canaries(*canaries.scores(), dp_sgd=canaries.claim(engine)))  # added
print(canaries.measured)
print(f"Accuracy: {(model.eval()(images[1500:]).argmax(1) == labels[1500:]).float().mean():.1%}")
