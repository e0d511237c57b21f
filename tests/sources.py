"""The package's source, for the tests that read it."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {
    module_name(path): path.read_text(encoding="utf-8")
    for path in sorted(ROOT.glob("jaxaap/**/*.py"))
}


def is_public(name):
    return "._" not in name
