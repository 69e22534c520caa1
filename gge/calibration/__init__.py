"""Calibration: the problem, its minimisers, the verdict on where they end, and identification."""
