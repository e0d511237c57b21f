"""Help Griffe, which reads the source for the API reference, to show what users see."""

import re

import griffe

# A name in backticks, alone or called, that is not the text of a link yet.
MENTION = re.compile(r"(?<![\[`])`(?:jaxaap\.)?(\w+)(?:\([^`]*\))?`(?!`)")


class AsUsersSeeIt(griffe.Extension):
    def on_class_instance(self, *, cls, **_):
        for decorator in cls.decorators:
            if decorator.callable_path.endswith(".settings"):
                decorator.value = griffe.ExprName("dataclasses.dataclass")

    def on_attribute_instance(self, *, attr, **_):
        value = attr.value
        if isinstance(value, griffe.ExprCall) and str(value.function) == "traced":
            attr.value = value.arguments[0]

    def on_package(self, *, pkg, **_):
        if pkg.name != "jaxaap":
            return
        for module in public_modules(pkg):
            paths = {str(u): f"{m.path}.{u}" for m in (pkg, module) for u in m.exports}
            for name in map(str, module.exports):
                member = module[name]
                link_names(member, paths)
                if member.is_function:
                    spell_out_defaults(member, pkg)


def public_modules(module):
    if module.exports:
        yield module
    for name, inner in module.members.items():
        if not inner.is_alias and inner.is_module and not name.startswith("_"):
            yield from public_modules(inner)


def link_names(member, paths):
    if not member.docstring:
        return
    own = {member.name, *(u.name for u in getattr(member, "parameters", ()))}

    def link(mention):
        is_other = mention[1] in paths and mention[1] not in own
        return f"[{mention[0]}][{paths[mention[1]]}]" if is_other else mention[0]

    member.docstring.value = MENTION.sub(link, member.docstring.value)


def spell_out_defaults(function, package):
    """Show the value of a default that is a constant of the package."""
    for parameter in function.parameters:
        path = getattr(parameter.default, "canonical_path", "")
        if path.startswith(f"{package.name}.") and path.rpartition(".")[2].isupper():
            parameter.default = package.modules_collection[path].value
