"""The step of a classifier's chains.

The usual moves run on a Gaussian `surrogate`, and one Metropolis test restores the cross-entropy.
`swap` and `shift` change supports in ways that it cannot, and `hamiltonian` and `rescale` move the
coefficients far. `step` puts them together.
"""
