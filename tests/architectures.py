"""Real architectures at small sizes, each with a function that makes an input."""

import pytest
import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

SMALL = dict(hidden_size=32, intermediate_size=128, num_hidden_layers=2, num_attention_heads=4)
TEXT = dict(**SMALL, max_position_embeddings=16, vocab_size=64)


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.third = (
            self.block(3, 16),
            self.block(16, 32),
            self.block(32, 16),
        )
        self.up, self.head = nn.ConvTranspose2d(32, 16, 2, 2), nn.Conv2d(16, 2, 1)

    @staticmethod
    def block(inputs, outputs):
        return nn.Sequential(
            nn.Conv2d(inputs, outputs, 3, 1, 1), nn.BatchNorm2d(outputs), nn.ReLU()
        )

    def forward(self, x):
        skip = self.first(x)
        low = self.second(nn.functional.max_pool2d(skip, 2))
        return self.head(self.third(torch.cat([skip, self.up(low)], 1)))


def texts(length=8):
    mask = (torch.arange(length) < torch.tensor([[length], [5]])).long()
    return {"input_ids": torch.randint(3, 64, (2, length)), "attention_mask": mask}


def pictures():
    return torch.randn(2, 3, 32, 32)


def build(name):
    if name == "unet":
        return UNet(), pictures
    if name == "encoder":
        layer = nn.TransformerEncoderLayer(32, 4, 64, batch_first=True)
        return nn.TransformerEncoder(layer, 2), lambda: torch.randn(2, 5, 32)
    if name not in ("bert", "gpt2", "llama", "vit"):
        vision = pytest.importorskip("torchvision.models")
        if name == "densenet":
            return vision.DenseNet(8, (2, 2), 16, num_classes=5), pictures
        return vision.get_model(name, num_classes=5), pictures
    hf = pytest.importorskip("transformers")
    if name == "vit":
        config = hf.ViTConfig(**SMALL, image_size=32, patch_size=8)
        return hf.ViTForImageClassification(config), lambda: {"pixel_values": pictures()}
    if name == "gpt2":
        config = hf.GPT2Config(vocab_size=64, n_embd=32, n_layer=2, n_head=4)
        return hf.GPT2LMHeadModel(config), texts
    if name == "llama":
        return hf.LlamaForCausalLM(hf.LlamaConfig(**TEXT, num_key_value_heads=2)), texts
    return hf.BertForSequenceClassification(hf.BertConfig(**TEXT)), texts


def output(model, x):
    result = model(**x) if isinstance(x, dict) else model(x)
    return getattr(result, "logits", result)


def flops(model, x):
    """With attention as plain products, which torch's counter sees."""
    with FlopCounterMode(display=False) as counter, sdpa_kernel(SDPBackend.MATH):
        output(model.eval(), x)
    return counter.get_total_flops()


def size(model):
    return sum(p.numel() for p in model.parameters())


def fit(model, optimizer, inputs, steps=3):
    for _ in range(steps):
        optimizer.zero_grad()
        (output(model.train(), inputs()) - 1).square().mean().backward()
        optimizer.step()
    return model.eval()
