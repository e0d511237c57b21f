import json
import sys

import pytest

from jaxaap._checks import import_extra


def test_installed_module_is_returned():
    assert import_extra("json.decoder", "data") is json.decoder


def test_missing_package_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "absent", None)
    with pytest.raises(ModuleNotFoundError, match=r'absent.*pip install "\.\[plot\]"'):
        import_extra("absent.part", "plot")


def test_broken_package_keeps_its_own_error(tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text("import its_missing_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ModuleNotFoundError, match="its_missing_dependency"):
        import_extra("broken", "plot")
