"""Calling the user's closure: at points, along lines, and for second derivatives."""
