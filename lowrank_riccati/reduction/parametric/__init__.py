"""One reduced model for all parameters in a box, by Galerkin projection on one basis.

A greedy loop builds an accurate surrogate from solves at points of frequency and parameters together. Its
principal states make the reduced model. This is close to FANTASTIC (Codecasa and others, 2014).
"""
