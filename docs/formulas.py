"""A Markdown extension: formulas become MathML, which browsers show with no script."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension
from markdown.postprocessors import Postprocessor

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def typeset(match):
    display = "block" if match[1] == "div" else "inline"
    return convert(html.unescape(match[2]).strip(), display=display)


class Typesetter(Postprocessor):
    def run(self, text):
        return FORMULA.sub(typeset, text)


class MathML(Extension):
    def extendMarkdown(self, md):
        md.postprocessors.register(Typesetter(md), "mathml", priority=0)
