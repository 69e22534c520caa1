"""Each paper's tables, computed beside published. Published figures are only ever compared with.

A module has `exhibits(fit, quick, setups)`, and says whether it `TAKES_DATA`, which `OPTIONS` and `SETUPS`, and
whether it `HAS_MORE` than the quick tables.
"""
