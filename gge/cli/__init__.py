"""The command line: parse, call, print. JAX is imported only once a command runs."""

from gge.cli.entry import main

__all__ = ["main"]
