"""docs/reference.md is generated from the source, and committed so that it can be read without building the site."""

from tools.manual.reference import COMMAND, PAGE, Reference


def test_the_reference_is_up_to_date():
    remedy = f"docs/reference.md is out of date. In the project's root, run: {COMMAND}"
    assert PAGE.read_text("utf-8") == Reference().page(), remedy
