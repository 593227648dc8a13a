"""The step of a classifier's chains.

The usual moves run on a Gaussian `surrogate`, and one Metropolis test restores the cross-entropy.
`hamiltonian` and `rescale` then move the coefficients far, on the cross-entropy itself.
"""
