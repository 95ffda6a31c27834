"""Errors, input checks, results and factors: what every other layer stands on."""
