"""The command that prints the SQL macros."""

import click

from plexnorm.sql.macros import script


@click.command("sql")
def command() -> None:
    """Print the DuckDB macros as one script.

    Save it (plexnorm sql > plexnorm.sql) and run it in any DuckDB client, such as with
    '.read plexnorm.sql' in the shell.
    """
    click.echo(script(), nl=False)
