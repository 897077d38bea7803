from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from cases import CASES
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
    """A suite over all methods runs on DuckDB those that have a macro."""

    def exists(item):
        chosen = item.callspec.params if hasattr(item, "callspec") else {}
        method = getattr(chosen.get("case"), "name", None)
        return chosen.get("engine") != "duckdb" or method in (None, *methods_with_macros())

    items[:] = filter(exists, items)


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

    def in_three_blocks(self, *args):
        count(self, *args)
        self.workspace.block_rows = self.n_values // 3 + 1

    monkeypatch.setattr(Workspace, "__init__", on_disk)
    monkeypatch.setattr(Measurements, "__init__", in_three_blocks)
    return {"engine": "polars"}


@pytest.fixture(params=CASES, ids=str)
def case(request):
    """Each method in turn. Small tables draw warnings, which the tests of each method check."""
    with quiet():
        yield request.param
