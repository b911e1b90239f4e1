"""Solving equations: systems by Newton's method, and three methods for one unknown."""
