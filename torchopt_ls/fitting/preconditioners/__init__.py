"""Estimates of the Hessian, as changes of variable in which a loss is nearly round."""
