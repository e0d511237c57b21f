"""Tell Griffe, which reads the source for the API reference, about our dataclasses."""

import griffe


class SettingsAreDataclasses(griffe.Extension):
    def on_class_instance(self, *, cls, **_):
        for decorator in cls.decorators:
            if decorator.callable_path.endswith(".settings"):
                decorator.value = griffe.ExprName("dataclasses.dataclass")
