# A function or class of your own that gives (x, y), a Dataset or a LightningDataModule.
# Add its arguments with a plus: +data.source.key=value
_target_: torch_pacbayes._data.custom.from_source
source:
  _target_: ???
group: null  # columns of a data frame x: one whose rows belong together, and one that orders them
time: null
test_fraction: 0.2  # unless a data module has test or validation rows
