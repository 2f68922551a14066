"""Self-exciting processes over time by region."""
