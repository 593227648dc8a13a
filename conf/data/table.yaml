# A numeric CSV file with a header.
_target_: torch_pacbayes._data.table.from_table
path: ???
target: ???
drop: []
test_fraction: 0.2
