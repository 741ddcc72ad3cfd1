"""A frozen text encoder with low-rank adapters (LoRA) and a linear head, as a task."""

import os

from torch import nn
from transformers import AutoModel, logging

from device_agents.tasks import TorchTask

RANK = 4

logging.set_verbosity_error()  # Else each load lists the pooler's weights, which are not used.
logging.disable_progress_bar()


class Adapted(nn.Module):
    """A frozen linear layer plus a low-rank update, which begins as zero."""

    def __init__(self, frozen):
        super().__init__()
        self.frozen = frozen
        self.down = nn.Linear(frozen.in_features, RANK, bias=False)
        self.up = nn.Linear(RANK, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.frozen(x) + self.up(self.down(x))


class Classifier(nn.Module):
    """Classifies rows of token ids. `base` is an encoder like BERT, by its name or its folder."""

    def __init__(self, base, classes):
        super().__init__()
        self.encoder = AutoModel.from_pretrained(base, add_pooling_layer=False)
        self.encoder.requires_grad_(False)
        for layer in self.encoder.encoder.layer:
            attention = layer.attention.self
            attention.query, attention.value = Adapted(attention.query), Adapted(attention.value)
        self.head = nn.Linear(self.encoder.config.hidden_size, classes)

    def forward(self, tokens):
        mask = tokens != self.encoder.config.pad_token_id
        states = self.encoder(tokens, attention_mask=mask).last_hidden_state
        return self.head((states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1))


class LoraTask(TorchTask):
    def model(self):
        return Classifier(os.environ["LORA_BASE"], self.classes)
