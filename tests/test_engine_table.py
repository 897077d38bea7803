"""The table of methods by engine in the docs."""

import runpy
from pathlib import Path

GENERATOR = runpy.run_path(str(Path(__file__).resolve().parents[1] / "docs" / "engine_table.py"))


def test_the_page_is_current():
    page = GENERATOR["PAGE"].read_text("utf-8")
    assert GENERATOR["table"]() in page, "run python docs/engine_table.py"
    assert GENERATOR["current_page"]() == page


def test_the_table_says_what_the_engines_do():
    table = GENERATOR["table"]()
    assert "(methods/tampor.md) | yes | yes | yes |" in table
    assert "(methods/loess.md) | yes | no | no |" in table
