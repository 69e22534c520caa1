"""Solving economies: following the calibrated branch, looking for other equilibria, and transitions."""
