"""What a model declares, and what is made of that: vectors for the solver, tables, and a fingerprint."""
