"""Draws figures from aggregates. `plexnorm.plot` is the public door."""
