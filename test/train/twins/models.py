"""The PyTorch twins of models.ts."""

import torch
import torch.nn.functional as F
from torch import nn
from transformers import LlamaConfig, LlamaForCausalLM


def conv_norm(inputs, outputs, size, stride):
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs))


class BasicBlock(nn.Module):
    def __init__(self, inputs, outputs, stride):
        super().__init__()
        self.body = nn.Sequential(conv_norm(inputs, outputs, 3, stride), nn.ReLU(), conv_norm(outputs, outputs, 3, 1))
        self.shortcut = nn.Sequential() if stride == 1 else conv_norm(inputs, outputs, 1, stride)

    def forward(self, x):
        return (self.body(x) + self.shortcut(x)).relu()


class ResNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(conv_norm(3, 16, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1))
        self.blocks = nn.Sequential(BasicBlock(16, 16, 1), BasicBlock(16, 32, 2))
        self.head = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 10))

    def loss(self, images, labels):
        return F.cross_entropy(self.head(self.blocks(self.stem(images))), labels, label_smoothing=0.1)


class Llama(LlamaForCausalLM):
    def __init__(self):
        sizes = {"vocab_size": 50, "hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2}
        super().__init__(LlamaConfig(**sizes, num_attention_heads=4, num_key_value_heads=2))

    def loss(self, tokens):
        return F.cross_entropy(self(tokens).logits[:, :-1].flatten(0, 1), tokens[:, 1:].flatten())


def stage(inputs, outputs):
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1), nn.GroupNorm(2, outputs), nn.SiLU())


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.ModuleList([stage(1, 4), stage(4, 8), stage(8, 16)])
        self.widen = nn.ConvTranspose2d(16, 8, 2, 2)
        self.up = nn.ModuleList([stage(16, 8), stage(12, 4)])
        self.head = nn.Conv2d(4, 1, 1)

    def loss(self, images, masks):
        fine = self.down[0](images)
        middle = self.down[1](F.max_pool2d(fine, 2))
        widened = self.widen(self.down[2](F.max_pool2d(middle, 2)))
        missing = [0, middle.size(3) - widened.size(3), 0, middle.size(2) - widened.size(2)]
        joined = self.up[0](torch.cat([middle, F.pad(widened, missing)], 1))
        resized = F.interpolate(joined, fine.shape[2:], mode="bilinear")
        logits = self.head(self.up[1](torch.cat([fine, resized], 1)))
        dice = 2 * (logits.sigmoid() * masks).sum() / (logits.sigmoid() + masks).sum()
        return F.binary_cross_entropy_with_logits(logits, masks.float()) - dice


class TextClassifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(20, 8, padding_idx=0)
        self.lstm = nn.LSTM(8, 12, 2, bidirectional=True, batch_first=True)
        self.head = nn.Linear(48, 3)

    def loss(self, tokens, lengths, labels):
        packed, (hidden, _) = self.lstm(nn.utils.rnn.pack_padded_sequence(self.embedding(tokens), lengths, True, False))
        average = nn.utils.rnn.pad_packed_sequence(packed, True)[0].sum(1) / lengths[:, None]
        return F.cross_entropy(self.head(torch.cat([average, hidden[-2], hidden[-1]], 1)), labels)


class VAE(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Conv2d(1, 8, 4, 2, 1), nn.ReLU(), nn.Flatten(), nn.Linear(128, 12))
        self.expand = nn.Linear(6, 128)
        self.decoder = nn.Sequential(nn.ReLU(), nn.ConvTranspose2d(8, 1, 4, 2, 1))

    def loss(self, images, noise):
        mean, log_variance = self.encoder(images).chunk(2, 1)
        logits = self.decoder(self.expand(mean + (log_variance / 2).exp() * noise).view(-1, 8, 4, 4))
        divergence = (mean**2 + log_variance.exp() - log_variance - 1).sum() / 2
        error = F.binary_cross_entropy_with_logits(logits, images.sigmoid(), reduction="sum")
        return (error + divergence) / images.numel()


def train(name, state, batches):
    model = globals()[name]()
    model.load_state_dict(state)
    optimizer = torch.optim.SGD(model.parameters(), 0.05, momentum=0.9, weight_decay=0.01)
    losses = []
    for batch in batches:
        optimizer.zero_grad()
        loss = model.loss(*batch)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return {"losses": losses, "weights": model.state_dict()}
