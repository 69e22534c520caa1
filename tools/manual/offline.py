"""A MkDocs hook that leaves the site nothing to fetch from another host."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig

#: Material's script would load these on demand: a diagram library, and a shim for browsers too old for MathML.
REMOTE_SCRIPT = re.compile(r'"https://[^"]*(?:mermaid|polyfill)[^"]*"')
SOURCE_MAP = re.compile(r"^/[/*]# sourceMappingURL=.*$", re.MULTILINE)


def on_post_build(config: MkDocsConfig) -> None:
    assets = Path(config.site_dir, "assets")
    for source_map in list(assets.rglob("*.map")):  # they repeat the addresses
        source_map.unlink()
    for file in [*assets.rglob("*.min.js"), *assets.rglob("*.min.css")]:
        text = SOURCE_MAP.sub("", file.read_text("utf-8"))
        file.write_text(REMOTE_SCRIPT.sub('"data:text/javascript,"', text), "utf-8")
