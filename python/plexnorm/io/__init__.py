"""Reading the tables of search engines and sample sheets, and writing results."""

from plexnorm.io.writers import write

__all__ = ["write"]
