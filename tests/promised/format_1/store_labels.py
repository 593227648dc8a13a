"""Stored this folder's `labels/`, with the package of commit 927b6d5. It is not run again.

That release gave each of the table's columns other names than today's reader does.
"""

import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from store import store_checkpoint

random = np.random.default_rng(0)
table = pd.DataFrame(
    {
        "rownames": np.arange(40) + 1,
        "a": np.where(np.arange(40) == 3, np.nan, random.normal(size=40).round(3)),
        "veneer": random.choice(["None", "Brick", "stone"], 40),
        "zip": random.choice(["01", "02", "10"], 40),
        "open": random.choice(["TRUE", "FALSE"], 40),
    }
)
effects = 3 * (table["veneer"] == "None") - 2 * (table["zip"] == "01") + (table["open"] == "TRUE")
y = table["a"].fillna(0) + effects + 0.3 * random.normal(size=40)
table.assign(y=y.round(3)).to_csv("table.csv", index=False)
settings = ["data.target=y", "data.categorical=[zip,open]", "sampler.num_chains=8"]
store_checkpoint(Path("cut.ckpt"), 2, *settings)
with tempfile.TemporaryDirectory() as out:
    sys.argv = ["train", "data=table", "data.path=table.csv", f"output_dir={out}", *settings]
    runpy.run_module("torch_pacbayes.train", run_name="__main__")
    shutil.copy(f"{out}/model.pt", "model.pt")
sys.argv = ["predict", "model_path=model.pt", "data.path=table.csv"]
runpy.run_module("torch_pacbayes.predict", run_name="__main__")
