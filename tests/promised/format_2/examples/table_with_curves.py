"""A table with text, gaps and curved effects, from a data frame to a report.

    python examples/table_with_curves.py

The houses are simulated. For your own, put `pd.read_csv` in place of `simulated_houses`.
"""

import numpy as np
import pandas as pd

from torch_pacbayes import GibbsAggregator, dictionaries, plots, save, write_report


def simulated_houses(count: int = 500) -> pd.DataFrame:
    """Area stops paying at 120, age costs most at 40, one town is dear, and `floor` is noise."""
    rng = np.random.default_rng(0)
    area, age = rng.uniform(40, 200, count), rng.uniform(0, 80, count)
    town, floor = rng.choice(["Ulm", "Hof", "Jena"], count), rng.integers(1, 9, count)
    price = 3 * area.clip(max=120) + 0.05 * (age - 40) ** 2 + 50 * (town == "Ulm")
    houses = pd.DataFrame({"area": area, "age": age, "town": town, "floor": floor})
    houses["floor"] = houses["floor"].mask(rng.random(count) < 0.1)
    return houses.assign(price=price + rng.normal(0, 20, count))


x = simulated_houses().sample(frac=1, random_state=0)
y = x.pop("price")
train, test = x.index[100:], x.index[:100]

model = GibbsAggregator(dictionaries.Hinges(), fill_missing=True).fit(x.loc[train], y[train])
print(model.posterior)
error = ((model(x.loc[test]).numpy() - y[test]) ** 2).mean() ** 0.5
print(f"RMSE on held-out houses: {error:.1f}")

plots.effects(model, "area").figure.savefig("area.png")
write_report(model, "report.html", x.loc[test], y[test])
save(model, "model.pt")
print("Wrote area.png, report.html and model.pt")
