"""What every method shares: the flat vector, closure evaluation, the driver and stopping."""
