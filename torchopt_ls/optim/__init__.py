"""One file a method: a direction or a model, and its update."""
