"""The priors' constants, for traits standardised to unit variance.

The compiled kernels freeze these, and numba does not notice a change here: delete its cache.
"""

# A trait's specific variance, summed over the terms and the residual, is inverse-gamma. Its
# shares are uniform on the simplex: the limit of the paper's grid.
TRAIT_SHAPE, TRAIT_SCALE = 2.0, 0.5

# The same for a factor. Only its product with the loadings is identified, so a free total
# changes little but lets the chain move.
FACTOR_SHAPE, FACTOR_SCALE = 5.0, 4.0

# The squared horseshoe scale of each later factor is the last one's times inverse-gamma(3, 1).
DECAY_SHAPE = 3.0

# A residual's share of a specific variance stays above this, which bounds the weights' range.
LEAST_SHARE = 1e-6
