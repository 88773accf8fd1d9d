import csv

import numpy as np
import pytest
from reference import sources
from typer.testing import CliRunner

from streamest.cli.main import app
from streamest.errors import InputError
from streamest.model import template
from streamest.reference import simulate


@pytest.fixture
def write(tmp_path):
    def file(name):
        (tmp_path / f"{name}.toml").write_text(template(name), encoding="utf-8")
        return tmp_path / f"{name}.toml"

    return file


def run(*arguments):
    """The command in this process, which is quicker than `cli`."""
    done = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return " ".join(done.stdout.split())


def table(path):
    with path.open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def test_simulate_writes_the_record_and_its_trajectory(cli, write, tmp_path):
    out, path = tmp_path / "clicks.csv", tmp_path / "path.csv"
    options = ("--seed", 3, "--set", "Omega=3", "--out", out, "--trajectory", path, "--json")
    assert cli("simulate", write("beam-splitter"), "--clicks", "2e3", *options)["clicks"] == 2000
    expected = simulate(sources.named("beam-splitter", Omega=3), clicks=2000, seed=3)
    assert np.array_equal(table(out)["tag"], expected.tags)
    assert np.array_equal(table(out)["channel"], expected.channels)
    columns = table(path)
    assert columns["clicks"][-1] == 2000
    assert columns["population_0"] + columns["population_1"] == pytest.approx(1)


def test_a_model_that_goes_dark_leaves_a_message_and_no_file(cli, tmp_path):
    file = tmp_path / "bleaching.toml"
    file.write_text(sources.text(sources.BLEACHING, ["sees = { e = 1 }"], Omega=sources.free(2.0)))
    done = cli("simulate", file, "--clicks", 10**6, "--out", tmp_path / "clicks.npy", status=2)
    assert "bleaching.toml: the model goes dark after" in done.stderr
    assert list(tmp_path.iterdir()) == [file]


def test_fisher_gives_the_documented_keys(cli, write):
    result = cli("fisher", write("thermometry"), "--clicks", 1000, "--json")
    expected = 1000 * sources.thermometry_information(1, 1, 1, 1.5)
    assert (result["parameters"], result["method"]) == (["nbar"], "renewal")
    assert result["fisher"] == [[pytest.approx(expected)]]
    assert result["fisher_error"][0][0] < 1e-6 * expected
    assert result["cramer_rao"] == {"nbar": pytest.approx(expected**-0.5)}
    assert np.sum(result["renewal"]["transitions"], axis=1) == pytest.approx(1)


def test_a_sweep_goes_to_a_table_and_a_figure(cli, write, tmp_path):
    outputs = ("--out", tmp_path / "sweep.csv", "--plot", tmp_path / "sweep.svg", "--threads", 1, "--json")
    result = cli("fisher", write("fluorescence"), "--clicks", 1, "--sweep", "gamma=0.1:10:3:log", *outputs)
    assert result["values"] == pytest.approx([0.1, 1, 10])
    assert table(tmp_path / "sweep.csv")["fisher_Omega"] == pytest.approx([801, 9, 1.08])
    assert "least standard deviation of Omega" in (tmp_path / "sweep.svg").read_text(encoding="utf-8")


def test_the_terminal_shows_each_kind_of_result(write, tmp_path):
    file, figure = write("fluorescence"), tmp_path / "growth.png"
    assert "Omega 2 0.0111111 8100 9" in run("fisher", file, "--clicks", 900, "--plot", figure)
    assert figure.read_bytes().startswith(b"\x89PNG")
    assert "clicks in 2.5e+07 ns (0.025 s)" in run("fisher", file, "--target", "Omega=1e-4")
    assert "clicks in 2000 ns" in run("fisher", file, "--time", "2 µs", "--out", tmp_path / "growth.csv")
    assert table(tmp_path / "growth.csv")["time"][-1] == pytest.approx(2000)
    assert "2 1 2.25 0.333333" in run("fisher", file, "--clicks", 1, "--sweep", "Omega=1,2", "--threads", 1)
    assert "mean 2.25" in run("fisher", file, "--clicks", 1, "--keep", "mean")


def test_study_compares_both_estimators(write, tmp_path):
    options = ("--records", 5, "--mean-wait", 2, 1, "--out", tmp_path / "estimates.csv", "--threads", 1)
    shown = run("study", write("thermometry"), "--clicks", 1000, *options)
    assert "by the mean wait" in shown and "Records 5: 5 ok" in shown
    assert table(tmp_path / "estimates.csv")["nbar"] == pytest.approx([1.5] * 5, abs=sources.SIGMAS * 0.058)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "either --clicks N or --time T"),
        (["--clicks", "1.5"], "--clicks takes a whole number"),
        (["--clicks", "inf"], "--clicks takes a whole number"),
        (["--time", "2 weeks"], "--time: the unit must be"),
        (["--clicks", 5, "--target", "Omega=1"], "without --clicks and --time"),
        (["--target", "Omega"], "--target takes NAME=ERROR"),
        (["--clicks", 5, "--sweep", "gamma=1:2"], "--sweep takes"),
        (["--clicks", 5, "--sweep", "gamma=0:2:4:log"], "--sweep takes"),
        (["--clicks", 5, "--sweep", "gamma=1,nan,2", "--threads", 1], "finite"),
        (["--clicks", 5, "--plot", "figure.jpg"], ".png, .svg or .pdf"),
        (["--clicks", 5, "--out", "missing/table.csv"], "there is no folder missing"),
        (["--clicks", 5, "--out", "fluorescence.toml"], "would be overwritten"),
    ],
)
def test_bad_options_say_what_to_give(write, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        run("fisher", write("fluorescence"), *options)


def test_a_link_into_a_missing_folder_is_refused_before_the_work(write, tmp_path):
    (link := tmp_path / "table.csv").symlink_to(tmp_path / "missing" / "table.csv")
    with pytest.raises(InputError, match=r"there is no folder .*missing"):
        run("fisher", write("fluorescence"), "--clicks", 5, "--out", link)


def test_paper_redraws_a_system(cli, tmp_path):
    numbers = cli("paper", "--only", "fluorescence", "--out", tmp_path, "--json")["fluorescence"]
    assert numbers["all_by_gamma"] == pytest.approx(8 / np.square(numbers["gamma"]) + 4)
    assert [path.name for path in tmp_path.iterdir()] == ["fluorescence.png"]


@pytest.mark.study
def test_paper_redraws_all_four(cli, tmp_path):
    numbers = cli("paper", "--out", tmp_path, "--records", 20, "--tolerance", 0.05, "--json")
    assert sorted(path.stem for path in tmp_path.iterdir()) == sorted(numbers) and len(numbers) == 4
    growth = numbers["coupled-qubits"]["growth"]
    sources.assert_within_errors(growth["fisher"][-1], growth["error"][-1], 244.0, 0.6)
    sources.assert_within_errors(*numbers["micromaser"]["fisher"][8], 5.0, 0.1)
