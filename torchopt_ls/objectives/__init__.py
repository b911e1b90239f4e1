"""Statistical models, their criteria, input checks and data passes. No optimiser is known here."""
