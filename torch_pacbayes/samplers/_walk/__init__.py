"""The compiled walk over supports: births, deaths and swaps at about a microsecond each.

`move` and `plan` are the torch side, and `records` is what they hand over. `kernel/` is the
compiled side, and importing it imports numba.
"""
