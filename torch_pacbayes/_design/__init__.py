"""The first step of a fit: prepare the design, which is the features and y as samplers see them.

Read `design.py` first. It calls on the other files, in this order:

- `rows.py` runs the dictionary, the module that maps inputs to features, on the training data, a
  batch at a time;
- `choices.py` resolves the user's `always_include`, `groups` and `prior_weights`;
- `statistics.py` measures each column's scale, and projects out the always-included features;
- `compression.py` puts the rows in the form that the sampler takes.
"""
