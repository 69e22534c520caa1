"""A folder with one self-contained HTML page, its figures as PDF, and its tables as LaTeX and CSV."""

import base64
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import jinja2

from gge import __version__
from gge.io.files import output_file
from gge.io.latex import to_latex
from gge.io.writers import write
from gge.modelling.display import format_cell, is_numeric
from gge.report import figures
from gge.report.exhibits import Exhibit, FigureExhibit, TableExhibit

_MOST_ROWS_SHOWN = 200


def _write_text(path: Path, text: str) -> None:
    with output_file(path) as partial:
        partial.write_bytes(text.encode())


def _figure(exhibit: FigureExhibit, folder: Path) -> dict[str, object]:
    figure, svg = exhibit.figure(), io.BytesIO()
    figures.save(figure, folder / f"{exhibit.name}.pdf")
    with figures.style():
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return {"image": base64.b64encode(svg.getvalue()).decode()}


def _table(exhibit: TableExhibit, folder: Path) -> dict[str, object]:
    frame = exhibit.for_reading()
    if frame.empty:
        return {}
    write(exhibit.frame, folder / f"{exhibit.name}.csv")
    _write_text(folder / f"{exhibit.name}.tex", to_latex(frame, exhibit.decimals))
    rows = frame.head(_MOST_ROWS_SHOWN).itertuples(index=False)
    cut = [f"The first {_MOST_ROWS_SHOWN} of {len(frame):,} rows; {exhibit.name}.csv has all."]
    return {
        "headings": list(frame.columns),
        "numeric": [is_numeric(frame.iloc[:, i]) for i in range(frame.shape[1])],
        "rows": [[format_cell(cell, exhibit.decimals) for cell in row] for row in rows],
        "notes": [*exhibit.notes, *cut * (len(frame) > _MOST_ROWS_SHOWN)],
    }


def write_page(folder: Path, title: str, about: str, messages: Sequence[str], exhibits: Iterable[Exhibit]) -> Path:
    parts = [
        {"name": e.name, "title": e.title, "notes": e.notes}
        | (_figure(e, folder) if isinstance(e, FigureExhibit) else _table(e, folder))
        for e in exhibits
    ]
    template = jinja2.Template(Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True)
    page = template.render(title=title, about=about, messages=messages, parts=parts, version=__version__)
    _write_text(folder / "index.html", page)
    return folder / "index.html"
