"""The one method for smooth and l1 losses: a function from a problem and a state to an outcome."""
