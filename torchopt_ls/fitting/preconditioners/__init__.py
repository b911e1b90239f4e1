"""Changes of variable in which a loss is nearly round."""
