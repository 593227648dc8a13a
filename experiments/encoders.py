"""A pretrained text model from Hugging Face, as a body that takes a dict."""

import torch
from torch import Tensor, nn

Tokens = dict[str, Tensor]


class MeanPooled(nn.Module):
    """The mean of a transformer's last states over each text's tokens, as (m, width)."""

    def __init__(self, transformer: nn.Module, bfloat16: bool) -> None:
        super().__init__()
        self.transformer, self.bfloat16 = transformer, bfloat16

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        # The shorter half of the texts goes alone, which spares a third of the padding's cost.
        order = attention_mask.sum(1).argsort()
        halves = [self._pooled(input_ids[rows], attention_mask[rows]) for rows in order.chunk(2)]
        return torch.cat(halves)[order.argsort()]

    def _pooled(self, input_ids: Tensor, mask: Tensor) -> Tensor:
        length = int(mask.sum(1).max())
        input_ids, mask = input_ids[:, :length], mask[:, :length]
        with torch.autocast("cpu", enabled=self.bfloat16):
            states = self.transformer(input_ids, attention_mask=mask).last_hidden_state
        return (states.float() * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)


def load_encoder(
    name: str, texts: list[str], most_tokens: int, bfloat16: bool
) -> tuple[nn.Module, Tokens]:
    """The model `name`, from the hub or a folder, and the tokens of `texts`."""
    try:
        from transformers import AutoModel, AutoTokenizer
    except ImportError:
        raise SystemExit("This study needs transformers. Run: pip install transformers") from None
    tokens = AutoTokenizer.from_pretrained(name)(
        texts, padding=True, truncation=True, max_length=most_tokens, return_tensors="pt"
    )
    body = MeanPooled(AutoModel.from_pretrained(name), bfloat16)
    return body, {key: tokens[key] for key in ("input_ids", "attention_mask")}
