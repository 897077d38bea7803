"""A TAMPOR iteration in SQL, against two plain DuckDB grouped medians on the same table."""

import time
import warnings

import duckdb
import numpy as np

import plexnorm

FEATURES, BATCHES, CHANNELS = 10_000, 50, 11
FEW, MANY = 1, 11
REPEATS = 3
LIMIT = 3

# Summed, so that the medians are computed but not sent to Python.
MEDIANS = """
SELECT sum(m) FROM (SELECT median(intensity) AS m FROM cohort GROUP BY feature, batch);
SELECT sum(m) FROM (SELECT median(intensity) AS m FROM cohort GROUP BY sample);
"""


def options(iterations):
    return f"mode := 'hybrid', max_iterations := {iterations}, tolerance := 0"


def seconds(connection, query):
    started = time.perf_counter()
    connection.execute(query).fetchall()
    return time.perf_counter() - started


def check_agreement(connection, cohort):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", plexnorm.ExclusionWarning)
        expected = plexnorm.tampor(cohort, mode="hybrid", max_iterations=3, tolerance=0)
    query = f"SELECT intensity FROM plexnorm.tampor('cohort', {options(3)}) ORDER BY row"
    actual = connection.sql(query).pl()
    np.testing.assert_allclose(actual["intensity"], expected["intensity"], rtol=1e-9)


def main():
    cohort = plexnorm.simulate(FEATURES, BATCHES, CHANNELS).with_row_index("row")
    connection = duckdb.connect()
    plexnorm.register(connection)
    connection.execute("SET enable_progress_bar = false")
    connection.from_arrow(cohort.to_arrow()).create("cohort")
    check_agreement(connection, cohort)

    # The difference of two fits leaves out what a fit does once, such as checking the rows.
    fits = [
        f"CREATE OR REPLACE TABLE fit AS FROM plexnorm.tampor_fit('cohort', {options(n)})"
        for n in (FEW, MANY)
    ]
    rounds = [[seconds(connection, query) for query in (MEDIANS, *fits)] for _ in range(REPEATS)]
    medians, few, many = np.min(rounds, axis=0)
    iteration = (many - few) / (MANY - FEW)
    print(f"SQL, {FEATURES:,} features x {BATCHES} plexes x {CHANNELS} channels")
    print(f"  two grouped medians        {medians:6.2f} s")
    print(f"  a TAMPOR iteration, hybrid {iteration:6.2f} s")
    print(f"  the rest of a fit, once    {few - FEW * iteration:6.2f} s")
    print(f"  iteration / medians        {iteration / medians:6.2f} (must be at most {LIMIT})")


if __name__ == "__main__":
    main()
