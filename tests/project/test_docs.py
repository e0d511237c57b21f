"""The examples in the docstrings and the manual run, with JAX's default settings."""

import ast
import doctest
import importlib
import re
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import pytest
from sources import MODULES, ROOT, is_public

import jaxaap

BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
README, PAGES = ROOT / "README.md", sorted(ROOT.glob("docs/*.md"))
# The folder `interop` has no names of its own.
PUBLIC = [name for name in MODULES if is_public(name) and name != "jaxaap.interop"]


def script_of(page):
    """Join the page's Python blocks, each line at its number in the page."""
    text, script = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n"))
        script += textwrap.dedent(block[2])
    return script


@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(p, marks=pytest.mark.slow) for p in PAGES if script_of(p))],
    ids=lambda page: page.name,
)
def test_page_runs_and_its_solves_succeed(page, tmp_path):
    # A process of its own, since a page may change JAX's settings.
    script = tmp_path / f"{page.stem}_page.py"
    script.write_text(script_of(page), encoding="utf-8")
    command = [sys.executable, "-W", "error:The solve ended", script]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    "name", [name for name, source in MODULES.items() if ">>>" in source]
)
@pytest.mark.slow
def test_docstring_examples_print_what_they_show(name):
    # From the source, since a class that names its public module is not found in this.
    documented = ast.Module | ast.ClassDef | ast.FunctionDef
    nodes = [u for u in ast.walk(ast.parse(MODULES[name])) if isinstance(u, documented)]
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner = doctest.DocTestRunner(verbose=False, optionflags=flags)
    for text in filter(None, map(ast.get_docstring, nodes)):
        names = {"jaxaap": jaxaap, "jax": jax, "jnp": jnp}
        with jax.enable_x64(False):
            runner.run(doctest.DocTestParser().get_doctest(text, names, name, name, 0))
    assert runner.tries
    assert not runner.failures


@pytest.mark.parametrize("name", PUBLIC)
def test_public_module_is_in_the_reference_with_every_name_documented(name):
    module = importlib.import_module(name)
    index = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for member in module.__all__:
        entry = f"jaxaap.{member}" if module is jaxaap else name
        [page] = re.findall(rf"\((api/\S+)#{entry}\)", index)
        assert f"::: {entry}\n" in (ROOT / "docs" / page).read_text(encoding="utf-8")
        summary = getattr(module, member).__doc__
        assert summary, member
        # A dataclass or named tuple with no docstring is given its signature.
        assert not summary.startswith(f"{member}(")


def test_troubleshooting_has_a_section_for_each_status():
    text = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    for status in jaxaap.Status:
        assert f"\n## `{status.name}`" in text
