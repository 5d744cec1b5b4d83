"""The priors' constants, for traits standardised to unit variance.

Compiled kernels take them as arguments, since numba's cache would not notice a change here.
"""

# The inverse-gamma shape and scale of a trait's specific variance, summed over the terms and the
# residual: eight records' worth, which keeps a factor from standing in for a single trait. Its
# shares are uniform on the simplex, the limit of the paper's grid.
TRAIT_PRIOR = (4.0, 2.0)

# The same for a factor. Only its product with the loadings is identified, so a free total
# changes little but lets the chain move.
FACTOR_PRIOR = (5.0, 4.0)
