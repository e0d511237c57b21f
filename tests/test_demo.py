import subprocess
import sys

import pytest

import jaxaap
from jaxaap import _demo
from jaxaap.__main__ import main, parse

DATA = "2 1:400 3:-100\r\n1\r\n\r\n1 1:200 2:50\r\n2 1:600 3:300\r\n1 1:500\r\n"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "data.txt").write_bytes(DATA.encode("utf-8-sig"))
    return str(tmp_path / "data.txt")


@pytest.fixture
def one_method(monkeypatch):
    monkeypatch.setattr(_demo, "methods", lambda m: {f"AAP({m})": jaxaap.AAP(m)})


def table(output):
    rows = output.split(_demo.HEADER)[1].strip().split("\n\n")[0].splitlines()
    return {name: fields for name, *fields in map(str.split, rows)}


@pytest.mark.slow
def test_every_method_solves_the_built_in_problem_without_extras():
    script = (
        "import runpy, sys; sys.modules.update(sklearn=None, matplotlib=None);"
        # JAX needs SciPy before 0.12.2, so its one user here is blocked in its place.
        "sys.modules['jax.experimental.sparse'] = None;"
        "runpy.run_module('jaxaap', run_name='__main__')"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    rows = table(output)
    assert len(rows) == 8
    goal = float(output.split("the goal is ")[1].split(".\n")[0])
    for status, _, residual, _, _ in rows.values():
        assert status == "CONVERGED"
        assert float(residual) <= goal
    assert int(rows["default"][1]) < int(rows["Picard"][1]) / 10


@pytest.mark.slow
def test_file_is_prepared_solved_and_plotted(file, tmp_path, capsys, one_method):
    image = tmp_path / "plot.png"
    options = ["--prepare", "--mu", "0.1", "--m", "2", "--plot", str(image)]
    assert main(["logistic", file, *options]) == 0
    output = capsys.readouterr().out
    assert "4 x 3, mu 0.1" in output
    assert table(output)["AAP(2)"][0] == "CONVERGED"
    assert image.read_bytes().startswith(b"\x89PNG")


def test_failure_of_every_method_is_reported(capsys, one_method):
    assert main(["h-equation", "--n", "5", "--albedo", "2", "--max-evals", "30"]) == 1
    output, errors = capsys.readouterr()
    assert "CONVERGED" not in output
    assert "--albedo" in errors


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["logistic", "bad.txt"], "bad.txt: line 2 is not"),
        (["logistic", "absent.txt"], "absent.txt: No such file"),
        (["logistic", "."], "directory"),
        (["--plot", "plot.txt"], "such as plot.png"),
        (["--plot", "absent/plot.png"], "no folder absent"),
        (["logistic", "wide.txt"], "index makes 2,000,000,000 unknowns, but"),
        (["logistic", "wide.txt", "--prepare"], "memory sets a limit of"),
        (["logistic", "huge.txt"], "1e+300 overflows float64"),
        (["--n", "1000000"], "--n 1000000 makes"),
        (["--m", "1000000000"], "with --m 1000000000"),
        (["h-equation", "--n", "10000000"], "10,000,000 rows and columns"),
        (["--reaction", "1e300", "--reduction", "1e300"], "float64's limit"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.txt").write_text("1 1:1\n0 one\n")
    (tmp_path / "wide.txt").write_text("1 1:1\n0 2000000000:1\n")
    (tmp_path / "huge.txt").write_text("1 1:1\n0 2:-1e300\n")
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_missing_reader_names_the_extra(file, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    assert main(["logistic", file]) == 2
    assert 'pip install ".[data]"' in capsys.readouterr().err


@pytest.mark.parametrize("option", ["--m=0", "--m=1.5", "--mu=-1", "--reduction=nan"])
def test_bad_number_is_refused(option, capsys):
    with pytest.raises(SystemExit):
        parse(["logistic", "data.txt", option])
    assert f"argument {option.split('=')[0]}: expected" in capsys.readouterr().err
