"""A classifier that says which measurements matter, and when it is unsure.

    python examples/classifier.py

The breast cancer table ships with scikit-learn (Street, Wolberg and Mangasarian, 1993).
"""

from sklearn.datasets import load_breast_cancer
from sklearn.metrics import accuracy_score, log_loss
from sklearn.model_selection import train_test_split

from torch_pacbayes import GibbsAggregator

table = load_breast_cancer(as_frame=True)
x, y = table.data, table.target_names[table.target]  # labels may be text
halves = {"train_size": 0.5, "random_state": 0}
x_train, x_rest, y_train, y_rest = train_test_split(x, y, stratify=y, **halves)
x_held, x_test, y_held, y_test = train_test_split(x_rest, y_rest, stratify=y_rest, **halves)

model = GibbsAggregator(likelihood="bernoulli").fit(x_train, y_train)  # or "categorical"
print(model.posterior)

probabilities = model.predict_proba(x_test).numpy()
accuracy = accuracy_score(y_test, model.classes[probabilities.argmax(1)])
print(f"Accuracy {accuracy:.3f}, log loss {log_loss(y_test, probabilities):.3f}")

# A conformal set holds the true class as often as `level` says, on average over splits.
# That of an unsure row has both classes.
model.calibrate(x_held, y_held, method="conformal")
sets = model.predict_set(x_test, level=0.99).numpy()
coverage = sets[y_test[:, None] == model.classes].mean()
print(f"The 99% sets cover {coverage:.1%}, and {sets.all(1).sum()} of {len(sets)} are unsure.")
