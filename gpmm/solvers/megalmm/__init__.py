"""MegaLMM (Runcie et al. 2021): a Gibbs sampler for the mixed-effect factor model."""
