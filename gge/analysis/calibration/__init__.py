"""Calibration: the problem, the minimisers, and the derivatives of the optimum."""
