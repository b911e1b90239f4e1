"""The loss of each row, their sum with its derivatives, and the signs of separation."""
