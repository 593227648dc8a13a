"""Sources of data and dictionaries, as a user writes them."""

import sys

import lightning
import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils import data

from .problems import linear_data

X, Y = linear_data(60, [2.0, 0.0, -1.0], noise=0.3)
ROWS = data.TensorDataset(X, Y)


class Indexed:
    """A dataset that is not of torch's class, with NumPy rows and plain numbers."""

    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        return {"x": X[row].numpy(), "label": float(Y[row])}


class Streamed(data.IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def with_gap():
    x = X.clone()
    x[7, 1] = np.nan
    return x


FORMS = {
    "arrays": lambda: (X.numpy(), Y.numpy()),
    "lists": lambda: [X.tolist(), Y[:, None].tolist()],
    "dataset": lambda: ROWS,
    "indexed": Indexed,
    "streamed": lambda: Streamed(list(zip(X, Y, strict=True))),
    "shuffled": lambda: data.DataLoader(ROWS, 25, shuffle=True, drop_last=True),
    "batched": lambda: data.DataLoader(Streamed([ROWS[:40], ROWS[40:]]), batch_size=None),
    "subset": lambda: data.DataLoader(
        ROWS + data.TensorDataset(X, -Y), 8, sampler=data.SubsetRandomSampler(range(60))
    ),
    "first": lambda: data.DataLoader(ROWS + ROWS, sampler=data.RandomSampler(range(60))),
    "resampled": lambda: data.DataLoader(
        ROWS + ROWS, sampler=data.WeightedRandomSampler([1] * 60 + [0] * 60, 5)
    ),
    "untested": lambda: Untested(None),
}
FAULTS = {
    "nothing": lambda: None,
    "frame": lambda: pd.DataFrame(X),
    "dict": lambda: {"data": X, "target": Y},
    "four": lambda: (X, X, Y, Y),
    "numbers": lambda: (1, 2),
    "datasets": lambda: (ROWS, ROWS),
    "short": lambda: (X, Y[:50]),
    "flat": lambda: (X[:, 0], Y),
    "deep_y": lambda: (X, Y.view(60, 1, 1)),
    "empty": lambda: (X[:0], Y[:0]),
    "empty_dataset": lambda: data.Subset(ROWS, []),
    "unlabelled": lambda: data.TensorDataset(X),
    "gap": lambda: (with_gap(), Y),
    "times": lambda: (pd.DataFrame(X).assign(day=pd.Timedelta(1)), Y),
    "one": lambda: (X[:1], Y[:1]),
    "images": lambda: (X.view(60, 1, 3), Y),
    "raises": lambda: pd.read_csv("absent.csv"),
    "numbered": lambda: data.TensorDataset(X, Y, torch.arange(60)),
    "reordered": lambda: (pd.DataFrame(X), pd.Series(Y).sort_values()),
    "hooked": lambda: Hooked(ROWS),
    "exits": lambda: sys.exit(0),
    "narrow_test": lambda: Tables(test=data.TensorDataset(X[:, :2], Y)),
}


def named(name):
    return (FORMS | FAULTS)[name]()


def weighted_frames():
    weights = np.where(np.arange(60) == 7, 0, 1 + np.arange(60) % 2)
    return pd.DataFrame(with_gap(), columns=["a", "b", "c"]), pd.Series(Y, name="cost"), weights


def tokens():
    return pd.DataFrame({"a": np.arange(60) % 3, "b": np.arange(60) % 2}), Y


def drawn(rows=50):
    x = torch.randn(rows, 3)
    return x, x[:, 0].numpy() + 0.1 * np.random.randn(rows).astype("float32")


class Tables(pl.LightningDataModule):
    def __init__(self, test):
        super().__init__()
        self.test = test

    def train_dataloader(self):
        return data.DataLoader(data.Subset(ROWS, range(40)), 16, shuffle=True)

    def test_dataloader(self):
        return data.DataLoader(self.test)


class Untested(Tables):
    def train_dataloader(self):
        return data.DataLoader(ROWS)

    def test_dataloader(self):
        raise NotImplementedError


class Hooked(Tables):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] / 255, batch[1]


class WithValidation(lightning.LightningDataModule):
    def prepare_data(self):
        torch.save((X, Y), "downloaded.pt")

    def setup(self, stage):
        self.rows = data.TensorDataset(*torch.load("downloaded.pt"))

    def train_dataloader(self):
        return data.DataLoader(data.Subset(self.rows, range(40)), 16, shuffle=True, drop_last=True)

    def val_dataloader(self):
        return [data.DataLoader(data.Subset(self.rows, range(40, 60)))]


class Sentences(pl.LightningDataModule):
    """Token sequences of any length, padded by batch. y is the share of the token 1."""

    def loader(self, count):
        return data.DataLoader(
            [torch.randint(1, 3, (2 + i % 9,)) for i in range(count)], 16, collate_fn=self.collate
        )

    @staticmethod
    def collate(sentences):
        tokens = nn.utils.rnn.pad_sequence(sentences, batch_first=True)
        shares = (tokens == 1).sum(1) / (tokens > 0).sum(1)
        return {
            "tokens": tokens,
            "mask": tokens > 0,
            "labels": shares + 0.02 * torch.randn(len(tokens)),
        }

    def train_dataloader(self):
        return self.loader(60)

    def val_dataloader(self):
        return self.loader(7)

    def test_dataloader(self):
        return self.loader(25)


class MeanEmbedding(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(3, 2)

    def forward(self, tokens, mask):
        return (self.embedding(tokens) * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)


def raw_frame():
    return pd.DataFrame(with_gap(), columns=["a", "b", "c"]).assign(town=["Ulm", "Hof"] * 30), Y


def sparse(dense=False):
    x = X * (X.abs() > 0.5)
    return x if dense else x.to_sparse(), Y


def one_column():
    return X, Y[:, None]
