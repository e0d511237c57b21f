"""Build the distributions, install them outside the checkout, and use them there."""

import subprocess
import sys
import tempfile
import tomllib
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


class Environment:
    """A new virtual environment, whose commands cannot see the checkout."""

    def __init__(self, folder: Path) -> None:
        venv.create(folder, with_pip=True)
        self.folder = folder

    def python(self, *arguments: str, status: int = 0) -> str:
        print("$ python", *arguments, flush=True)
        result = subprocess.run(
            [self.folder / "bin" / "python", "-I", *arguments],
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert result.returncode == status, result.stdout
        return result.stdout

    def install(self, *requirements: str) -> None:
        self.python("-m", "pip", "install", "--no-compile", *requirements)

    def check_without_extras(self) -> None:
        self.python("-m", "pip", "check")
        table = self.python("-m", "jaxaap")
        print(table)
        assert "converged" in table.lower()
        (self.folder / "data.txt").write_text("1 1:1\n-1 2:1\n")
        for extra, arguments in [
            ("data", ["logistic", "data.txt"]),
            ("plot", ["--plot", "plot.png"]),
        ]:
            message = self.python("-m", "jaxaap", *arguments, status=2)
            assert f'pip install ".[{extra}]"' in message, message
            assert "Traceback" not in message, message

    def run_tests(self, *names: str) -> None:
        paths = [str(ROOT / "tests" / name) for name in names]
        print(self.python("-m", "pytest", "-q", "-o", "pythonpath=tests", *paths))


def oldest(requirements: list[str]) -> list[str]:
    return [requirement.replace(">=", "==") for requirement in requirements]


def build(folder: Path) -> Path:
    """Build the sdist, and the wheel from the sdist. Return the wheel."""
    subprocess.run([sys.executable, "-m", "build", "-o", folder, ROOT], check=True)
    (wheel,) = folder.glob("*.whl")
    names = set(zipfile.ZipFile(wheel).namelist())
    sources = {p.relative_to(ROOT).as_posix() for p in ROOT.glob("jaxaap/**/*.py")}
    packaged = {name for name in names if ".dist-info/" not in name}
    assert packaged == sources | {"jaxaap/py.typed"}, packaged ^ sources
    assert any(name.endswith("/LICENSE") for name in names)
    return wheel


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        wheel = build(folder / "dist")

        from_wheel = Environment(folder / "wheel")
        minimum = oldest(PROJECT["dependencies"])
        from_wheel.install(str(wheel), *minimum)
        from_wheel.check_without_extras()
        minimum += oldest(PROJECT["optional-dependencies"]["optimistix"])
        from_wheel.install(f"{wheel}[data,plot]", "pytest", *minimum)
        from_wheel.run_tests(
            "methods/test_textbook.py",
            "project/test_docs.py::test_docstring_examples_print_what_they_show",
        )

        from_git = Environment(folder / "git")
        from_git.install(f"git+{ROOT.as_uri()}")
        from_git.check_without_extras()


if __name__ == "__main__":
    main()
