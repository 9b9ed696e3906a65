"""Event histories. Nothing here knows of sympy."""
