"""Responses in time: inputs as piecewise polynomials, exact steps, and projections for large models."""
