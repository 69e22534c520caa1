"""The public functions: they read what the user gives, in any form, and call the analyses."""
