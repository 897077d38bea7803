import gc
from collections import defaultdict
from pathlib import Path

import polars as pl
import pytest
from hypothesis import HealthCheck, settings

from cases import CASES, Case
from plexnorm.core import layout
from plexnorm.core.source import Measurements
from plexnorm.core.workspace import Workspace
from plexnorm.sql.macros import methods_with_macros
from support import ENGINES, quiet

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """A suite over all methods runs on DuckDB those that have a macro.

    Binding a macro is slow, and so is spilling. Where the variants of a test exercise code that
    all methods share (the mark `shared_plumbing`), the methods take turns on those two engines:
    each runs one variant, and each variant is run.
    """
    variants = defaultdict(list)
    for item in items:
        chosen = item.callspec.params if hasattr(item, "callspec") else {}
        if chosen.get("engine") in ("duckdb", "spilled") and isinstance(chosen.get("case"), Case):
            variants[item.function, chosen["engine"], chosen["case"].name].append(item)
    dropped, names = set(), [case.name for case in CASES]
    for (_, engine, method), group in variants.items():
        if engine == "duckdb" and method not in methods_with_macros():
            dropped.update(group)
        elif group[0].get_closest_marker("shared_plumbing"):
            dropped.update(set(group) - {group[names.index(method) % len(group)]})
    items[:] = [item for item in items if item not in dropped]


def pytest_collection_finish():
    gc.freeze()  # spares every later collection the thousands of test items


@pytest.fixture(scope="session")
def shared():
    """The folder of reference outputs and public data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the folder ../shared, with reference outputs and public data, is absent")
    return folder


@pytest.fixture(params=[*ENGINES, "spilled"])
def engine(request, monkeypatch):
    """Keywords that choose where a method runs.

    "spilled" runs small tables the way of large ones: in several blocks, on disk, and with
    channels as columns.
    """
    if request.param != "spilled":
        return {"engine": request.param}
    monkeypatch.setattr(layout, "_SMALL_TABLE", 0)
    build = Workspace.__init__

    def on_disk(self, budget, folder, *, in_memory):
        build(self, 10_000, folder, in_memory=in_memory)
        self.shelf_room = 0

    count = Measurements.__init__

    def in_three_blocks(self, source, *args):
        source.workspace.block_rows = source.frame.select(pl.len()).collect().item() // 2 + 1
        count(self, source, *args)
        self.workspace.block_rows = self.n_values // 3 + 1

    monkeypatch.setattr(Workspace, "__init__", on_disk)
    monkeypatch.setattr(Measurements, "__init__", in_three_blocks)
    return {"engine": "polars"}


@pytest.fixture(params=CASES, ids=str)
def case(request):
    """Each method in turn. Small tables draw warnings, which the tests of each method check."""
    with quiet():
        yield request.param
