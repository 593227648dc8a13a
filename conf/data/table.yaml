# A CSV, TSV, Excel, Parquet, NumPy or JSON Lines file.
_target_: torch_pacbayes._data.table.from_table
path: ???
target: ???  # a column, or a list of them
drop: []
categorical: []  # columns to encode as categories, whatever they look like; NA is then a label
numeric: []  # columns to use as numbers, even if they look like identifiers
sample_weight: null  # a column of precisions, or for a classifier of counts or relative weights
group: null  # a column whose rows belong together, such as a customer; the split keeps them so
time: null  # a column of dates or numbers that orders the rows; the latest are held out
test_fraction: 0.2

header: auto
separator: auto
decimal: auto
encoding: auto
sheet: null
day_first: null  # whether 01/02/2024 is in February, where no cell says
missing: []  # more ways in which the file marks a gap
skip_rows: 0  # lines above the header, if there are 100 or more
