# A numeric CSV file with a header.
_target_: torch_pacbayes._data.table.from_table
path: ???
target: ???
drop: []
sample_weight: null  # a column of precisions
test_fraction: 0.2
