"""A small GPT-2 with LoRA, trained with Opacus and audited in the same run. It needs transformers and peft."""

import torch
from opacus import PrivacyEngine
from peft import LoraConfig, get_peft_model
from torch.utils.data import DataLoader
from transformers import GPT2Config, GPT2LMHeadModel, default_data_collator

import dpwatch
from dpwatch_probe.pytorch import OpacusCanaries

config = GPT2Config(vocab_size=256, n_positions=16, n_embd=64, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0)
lora = LoraConfig(task_type="CAUSAL_LM", r=4, target_modules=["c_attn"], fan_in_fan_out=True)
model = get_peft_model(GPT2LMHeadModel(config), lora)
texts = [f"{number} squared is {number**2}".ljust(16)[:16] for number in range(400)]
dataset = [{"input_ids": list(text.encode()), "labels": list(text.encode())} for text in texts]
loader = DataLoader(dataset, batch_size=40, shuffle=True, collate_fn=default_data_collator)

canaries = OpacusCanaries()  # added
model, loader = canaries.plant(model, loader)  # added
optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
engine = PrivacyEngine()
model, optimizer, loader = engine.make_private(
    module=model.train(), optimizer=optimizer, data_loader=loader, noise_multiplier=1.75, max_grad_norm=1.0
)
canaries.watch(optimizer)  # added

for _ in range(20):
    for batch in loader:
        loss = model(**batch).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()

print(dpwatch.audit_canaries(*canaries.scores(), dp_sgd=canaries.claim(engine)))  # added
print(canaries.measured)
print(f"Last loss: {loss.item():.2f}")
