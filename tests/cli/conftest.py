import pytest

from cases import cohort
from plexnorm.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run in a scratch folder that holds in.parquet; give the exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    cohort().write_parquet("in.parquet")

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code or 0, *capsys.readouterr())

    return run
