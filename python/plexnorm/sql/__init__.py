"""The DuckDB mirror: the macros in sql/, and the engine that runs a call through them."""

from plexnorm.sql.macros import register

__all__ = ["register"]
