"""Solving, calibrating and differentiating any model. Nothing here knows a particular one."""
