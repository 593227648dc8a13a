"""The walk's numba code. Each file uses only those before it in this list.

    compiling  the decorators, which the head's kernel uses too
    streams    random numbers, from a stream for each chain
    sets       the working set: the few features that may change for a while
    tableau    the ridge fit on the set, kept up to date as features join and leave
    rounds     the settings that hold for a round of jumps: τ, β and the slab's rate
    jumps      one birth, death or swap
    chains     the loops over chains, sets, rounds and jumps

It is plain Python too: NUMBA_DISABLE_JIT=1 runs it under a debugger.
"""
