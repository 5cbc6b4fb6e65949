"""No command writes over a file that its config reads, or would read."""

import pytest

from covrank import ConfigError
from covrank._config.inputs import refuse_overwriting

CONFIG = """
name = "notes.csv"
data = { path = "prices", kind = "prices", membership = "spells.csv" }
side.caps.path = "caps/**/c_*.csv"
portfolio.rule = "rule.py:tilt"
estimator = [
    { use = "files", path = "{date}.csv" },
    { use = "files", sweep = { exposures = ["vendor/{date}/x.txt"] } },
    { use = "model.py:Model", table = "priors.csv" },
]
"""
FILES = [
    "prices/A.csv",
    "spells.csv",
    "caps/2020/c_A.csv",
    "rule.py",
    "20240131.csv",
    "vendor/2024-01-31/x.txt",
    "model.py",
    "priors.csv",
]


@pytest.fixture
def project(tmp_path):
    for name in [*FILES, "notes.csv"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "run.toml").write_text(CONFIG)
    return tmp_path / "run.toml"


@pytest.mark.parametrize("name", [*FILES, "run.toml", "caps/../spells.csv"])
def test_a_file_that_the_config_reads_is_refused(project, name):
    with pytest.raises(ConfigError, match="is an input"):
        refuse_overwriting([project.parent / name], project)


@pytest.mark.parametrize(
    "name", ["prices/B.csv", "caps/c_B.csv", "2024-02-29.csv", "vendor/20240229/x.txt"]
)
def test_a_new_file_that_a_folder_or_pattern_would_take_in_is_refused(project, name):
    with pytest.raises(ConfigError, match="would be read as an input"):
        refuse_overwriting([project.parent / name], project)


def test_other_files_beside_the_inputs_may_be_written(project):
    names = "notes.csv w.csv w_2024-02-29.csv prices/runs/w.csv prices/report.html caps/w.csv"
    outputs = [project.parent / name for name in names.split()]
    refuse_overwriting(outputs, project)
    with pytest.raises(ConfigError, match="is an input"):
        refuse_overwriting(outputs, project, project.parent / "notes.csv")


def test_an_input_is_known_under_any_of_its_names(project):
    (other := project.parent / "other.csv").hardlink_to(project.parent / "20240131.csv")
    with pytest.raises(ConfigError, match="is an input"):
        refuse_overwriting([other], project)


@pytest.mark.parametrize(
    ("command", "out", "name"),
    [
        ("weights", "out/held.csv", "out/held.csv"),
        ("run", "out", "out/returns.csv"),
        ("robustness", "out", "out/robustness.csv"),
    ],
)
def test_a_command_leaves_its_inputs_as_they_are(cli, config, tmp_path, command, out, name):
    for file in (name, "out/universes.csv", "out/tables/fits.parquet"):  # as covrank leaves them
        (tmp_path / file).parent.mkdir(exist_ok=True)
        (tmp_path / file).write_text("asset,size\nS01,1\nS02,2\n")
    outcome = cli(command, config(more=f'[side.size]\npath = "{name}"'), "--out", out)
    assert "is an input" in outcome.err
    assert (tmp_path / name).read_text() == "asset,size\nS01,1\nS02,2\n"
