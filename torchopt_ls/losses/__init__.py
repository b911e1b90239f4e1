"""The loss of each row, the data with its columns' scaling and collinearity, and the test for separation."""
