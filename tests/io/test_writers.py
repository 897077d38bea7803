import subprocess
import sys

import numpy as np
import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import plexnorm
from plexnorm import ColumnError, DataError, FileError

TABLE = pl.DataFrame(
    {
        "feature": ["P2", "P2", "P2", "001"],
        "gene": ["G2", "G2", "G2", None],
        "batch": ["b1", "b2", "b1", "b1"],
        "sample": ["126", "126", "127", "126"],
        "reference": [True, True, False, True],
        "intensity": [1.0, 2.0, 3.0, 4.0],
    }
)
WIDE = pl.DataFrame(
    {
        "feature": ["P2", "001"],
        "gene": ["G2", None],
        "b1.126": [1.0, 4.0],
        "b1.127": [3.0, None],
        "b2.126": [2.0, None],
    }
)


def test_wide_has_what_describes_features_and_a_column_a_sample(tmp_path):
    plexnorm.write(TABLE, tmp_path / "wide.parquet", wide=True)
    assert_frame_equal(pl.read_parquet(tmp_path / "wide.parquet"), WIDE)


@pytest.mark.parametrize("extension", ["csv", "xlsx", "arrow"])
def test_wide_reads_back_with_its_batches(tmp_path, extension):
    plexnorm.write(TABLE, path := tmp_path / f"wide.{extension}", wide=True)
    back = plexnorm.read(path).collect().drop_nulls("intensity")
    rows = back["feature", "batch", "channel", "intensity"].rows()
    assert sorted(rows) == sorted(TABLE["feature", "batch", "sample", "intensity"].rows())


def test_wide_with_odd_names_and_of_ratios(tmp_path):
    path = tmp_path / "wide.csv"
    odd = pl.DataFrame({"^a$": ["P", "P"], "*": ["^x$", "*"], "0": [1, 2]})
    plexnorm.write(odd, path, wide=True, feature="^a$", sample="*", value="0")
    assert path.read_text() == "^a$,^x$,*\nP,1.0,2.0\n"
    ratios = pl.DataFrame(
        {"protein": "P", "sample": ["a", "b"], "ratio": [0.5, 2], "weight": 1}, strict=False
    )
    plexnorm.write(ratios, path, wide=True)
    assert path.read_text() == "protein,a,b\nP,0.5,2.0\n"


def test_text_stays_text_in_a_workbook(tmp_path):
    texts = ["=1+1", "{=A1}", "+1", "001", "https://example.org", "<r><t>x</t></r>", "#N/A", "a&<b"]
    plexnorm.write(pl.DataFrame({"=head": texts, "value": 1.5, "flag": True}), tmp_path / "t.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.iter_rows())
    assert [(row[0].value, row[0].data_type) for row in rows] == [
        (t, "s") for t in ["=head", *texts]
    ]
    assert [cell.value for cell in rows[1][1:]] == [1.5, True]
    assert not any(row[0].hyperlink for row in rows)


def failing():
    def fail():
        raise DataError("from the plan")

    return pl.defer(fail, schema=TABLE.schema)


@pytest.mark.parametrize(
    ("frame", "name", "options", "error", "message"),
    [
        (failing(), "out.parquet", {}, DataError, "from the plan"),
        (failing(), "out.csv", {}, DataError, "from the plan"),
        (TABLE, "out.json", {}, FileError, "End its name in .parquet"),
        (TABLE, "out.csv", {"wide": True, "batch": None}, DataError, r"\('P2', '126'\)"),
        (TABLE, "out.csv", {"wide": True, "sample": "samples"}, ColumnError, "Did you mean"),
        (pl.DataFrame({"a": [[1]]}), "out.csv", {}, ColumnError, "cannot hold"),
        (pl.DataFrame({"a": ["x" * 40_000]}), "out.xlsx", {}, DataError, "holds 32,767"),
        (pl.select(a=pl.int_range(1 << 20)), "out.xlsx", {}, DataError, "1,048,575 rows"),
    ],
)
def test_a_failure_leaves_the_old_file(tmp_path, frame, name, options, error, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(error, match=message):
        plexnorm.write(frame, tmp_path / name, **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


FULL_DISK = """
import resource, signal, sys
import polars as pl
import plexnorm, xlsxwriter
write = plexnorm.write
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
for extension in ("parquet", "arrow", "csv", "tsv.gz", "xlsx"):
    try:
        write(pl.select(a=pl.int_range(5000).sqrt()), f"{sys.argv[1]}/out.{extension}")
    except plexnorm.FileError as error:
        print("too large" in str(error))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_is_a_file_error_and_leaves_nothing(tmp_path):
    command = [sys.executable, "-B", "-c", FULL_DISK, tmp_path]
    assert subprocess.run(command, capture_output=True, text=True).stdout.split() == ["True"] * 5
    assert not list(tmp_path.iterdir())


def test_anndata_has_samples_as_observations():
    data = plexnorm.to_anndata(TABLE.lazy())
    np.testing.assert_array_equal(data.X, [[1, 4], [3, np.nan], [2, np.nan]])
    assert list(data.obs_names) == ["b1.126", "b1.127", "b2.126"]
    assert list(data.obs["reference"]) == [True, False, True]
    assert list(data.var_names) == ["P2", "001"]
    assert data.var["gene"].iloc[0] == "G2"


def test_anndata_in_memory_and_as_a_file_reads_back(tmp_path):
    plexnorm.write(TABLE, tmp_path / "table.h5ad")
    stored = plexnorm.read(tmp_path / "table.h5ad").collect()
    for back in (stored, plexnorm.from_anndata(plexnorm.to_anndata(TABLE))):
        assert_frame_equal(
            back.drop_nulls("intensity")[TABLE.columns], TABLE, check_row_order=False
        )


def test_a_sparse_layer_of_anndata():
    import scipy.sparse

    data = plexnorm.to_anndata(TABLE)
    data.layers["raw"] = scipy.sparse.csr_matrix([[5, 0], [0, 0], [0, 6]])
    found = plexnorm.from_anndata(data, layer="raw")["intensity"].to_list()
    assert found == [5, None, None, None, None, 6]
    with pytest.raises(ColumnError, match="Did you mean 'raw'"):
        plexnorm.from_anndata(data, layer="raws")


def test_without_anndata_the_message_names_the_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "anndata", None)
    with pytest.raises(plexnorm.PlexnormError, match=r"plexnorm\[anndata\]"):
        plexnorm.write(TABLE, tmp_path / "table.h5ad")
