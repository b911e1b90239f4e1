"""``fit``: which method for which objective, and the structured solvers."""
