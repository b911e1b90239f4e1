"""What the optimisers are built from. Nothing here is public."""
