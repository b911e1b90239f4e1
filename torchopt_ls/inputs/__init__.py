"""Users' tables, labels and games, checked and turned into tensors."""
