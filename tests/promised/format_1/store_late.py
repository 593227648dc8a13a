"""Stored this folder's `python/late.pt`, with the package of commit 927b6d5.

torch's old container fills in a pickle's tensors last, after every object has been rebuilt. This
shows how the file was made. It is not run again: the file is never rewritten.
"""

import pickle
from pathlib import Path

import torch

from torch_pacbayes.lightning import AggregatorModule
from torch_pacbayes.theory import RiskCertificate

PYTHON = Path(__file__).parent / "python"
model = pickle.loads((PYTHON / "dictionaries.pickle").read_bytes())
posterior = pickle.loads((PYTHON / "posterior.pickle").read_bytes())
stored = AggregatorModule(model), posterior, RiskCertificate
# That container would also hold each module's source, and its path on the machine that wrote it.
torch.serialization.get_source_lines_and_file = lambda _: ([], 0, "")
torch.save(stored, PYTHON / "late.pt", _use_new_zipfile_serialization=False)
