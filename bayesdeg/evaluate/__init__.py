"""Backtests, and comparisons of fits."""
