"""Each paper's tables, computed beside published. Published figures are only ever compared with.

A module has `exhibits(fit, quick, setups)`, and says whether it `TAKES_DATA` and which `OPTIONS` and `SETUPS`.
"""
