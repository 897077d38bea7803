import duckdb
import pytest

import plexnorm
from cases import cohort


@pytest.fixture(scope="session")
def database():
    with duckdb.connect(config={"threads": 1, "python_enable_replacements": False}) as connection:
        plexnorm.register(connection)
        connection.from_arrow(cohort().to_arrow()).create("cohort")
        yield connection


@pytest.fixture
def sql(database):
    """Runs bare SQL, with these frames as temporary tables, and gives the last result."""
    with database.cursor() as cursor:

        def run(query, **frames):
            for name, frame in frames.items():
                cursor.register(name, frame.to_arrow())
            *before, last = query.split(";\n")
            for statement in before:
                cursor.execute(statement)
            cursor.execute(f"CREATE OR REPLACE TEMP TABLE answer AS {last}")
            return cursor.table("answer").pl()

        yield run
