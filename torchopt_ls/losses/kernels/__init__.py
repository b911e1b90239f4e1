"""One pass over the data in C, which gives the summed loss and its gradient."""
