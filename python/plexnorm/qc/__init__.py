"""Whether a normalization worked, and which one suits a table."""
