r"""A MkDocs hook that typesets `$...$` and `$$ ... \tag{12} $$` as MathML, so that the site needs no script for it.

GitHub reads a backslash before punctuation as a Markdown escape, so write \lbrace, \quad and \ast, not \{, \, and *.
latex2mathml has no `aligned`: give each equation a display of its own.
"""

import re
from html import escape, unescape
from itertools import pairwise
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

#: A formula as pymdownx.arithmatex leaves it: a div for a display, a span within a line. The punctuation
#: around it is kept on its line.
FORMULA = re.compile(r'(\(?)<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\2>([.,:;)]*)', re.DOTALL)
CODE = re.compile(r"<code\b.*?</code>", re.DOTALL)
TAG = re.compile(r"\\tag\{([^{}]+)\}")
ARGUMENTS = {"mfrac": 2, "mroot": 2, "msub": 2, "msup": 2, "munder": 2, "mover": 2, "msubsup": 3, "munderover": 3}
SCRIPTS = {"msub", "msup", "msubsup", "munder"}
TIGHT = {"lspace": "0", "rspace": "0"}
FUNCTIONS = {"exp", "ln", "log", "max", "min"}
THIN = "0.167em"
#: latex2mathml gives \ast and \sim as their ASCII likenesses.
OPERATORS = {"*": "\N{ASTERISK OPERATOR}", "~": "\N{TILDE OPERATOR}"}


def on_page_content(html: str, page: Page, **_: object) -> str:
    def typeset(match: re.Match[str]) -> str:
        before, kind, latex, after = match[1], match[2], unescape(match[3]).strip(), match[4]
        try:
            if kind == "div":
                return before + equation(latex) + after
            return f'<span class="inline-formula">{before}{mathml(latex, "inline")}{after}</span>'
        except Exception as error:  # latex2mathml's errors share no base class
            raise PluginError(f"{page.file.src_uri}: cannot typeset {latex}\n{error!r}") from error

    html = FORMULA.sub(typeset, html)
    if stray := re.search(r".{0,40}\$.{0,40}", CODE.sub("", html)):
        raise PluginError(
            f"{page.file.src_uri}: a $ was not read as maths in {stray[0]!r}. Put blank lines around $$ ... $$, "
            f"no spaces just inside $...$, and a real dollar sign in backticks."
        )
    return html


def equation(latex: str) -> str:
    tag = TAG.search(latex)
    number = f'<span class="number">({escape(tag[1])})</span>' if tag else ""
    formula = mathml(TAG.sub("", latex, count=1), "block")
    return f'<div class="equation"><div class="formula">{formula}</div> {number}</div>'


def mathml(latex: str, display: str) -> str:
    if latex.count("{") != latex.count("}"):
        raise ValueError("the braces do not pair up")
    if found := re.search(r"\\[^A-Za-z\s]|\*", latex):
        raise ValueError(f"GitHub would read {found[0]} as Markdown")
    root = ElementTree.fromstring(re.sub(r' xmlns="[^"]*"', "", convert(latex, display=display)))
    for element in list(root.iter()):
        check(element)
        if element.text in OPERATORS:
            element.tag, element.text = "mo", OPERATORS[element.text]
        if element.tag == "msup" and element[1].text == "\N{PRIME}":
            element.tag = "mrow"  # the glyph is raised already
        space_as_tex(element)
    if display == "block":
        root.set("data-search-exclude", "")
    return ElementTree.tostring(root, encoding="unicode", short_empty_elements=False)


def check(element: Element) -> None:
    """latex2mathml passes on what it does not understand, and a browser would show it without complaint."""
    if "\\" in (element.text or ""):
        raise ValueError(f"unknown command {element.text}")
    if len(element) != ARGUMENTS.get(element.tag, len(element)):
        raise ValueError(f"{element.tag} lacks an argument")


def space_as_tex(parent: Element) -> None:
    """Browsers space a sign or a slash like a binary operator, even in a script, and set `ln c` as one word."""
    if parent.tag in SCRIPTS:
        for operator in (each for script in parent[1:] for each in script.iter("mo")):
            operator.attrib |= TIGHT
    if parent.tag == "mo" and parent.text in {"/", *FUNCTIONS}:
        parent.attrib |= TIGHT
    if parent.tag != "mrow":
        return
    for left, right in pairwise(list(parent)):
        opens = left.tag == "mspace" or (left.tag == "mo" and left.text not in (")", "]"))
        if right.text == "\N{MINUS SIGN}" and opens:
            right.set("form", "prefix")
        before = left[0].text if left.tag in SCRIPTS else left.text
        if (before in FUNCTIONS and right.text != "(") or (right.text in FUNCTIONS and not opens):
            parent.insert(list(parent).index(right), Element("mspace", width=THIN))
