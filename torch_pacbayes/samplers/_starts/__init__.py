"""A start for some of the chains: the likeliest support that three searches can find.

A chain adds one feature at a time, and so misses effects that show only together. All chains then
agree on the wrong answer. Once one starts at the right one, the mode jump weighs the two.
"""
