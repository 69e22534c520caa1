"""Tables as LaTeX with booktabs."""

from decimal import Decimal

import pandas as pd

from gge.modelling.display import format_cell, is_numeric

_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "`": r"\textasciigrave{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # else read as an argument of the \\ before
    | {chr(code): " " for code in range(32)}
)


def escape(text: object) -> str:
    return str(text).translate(_ESCAPES).replace("--", "-{}-")


def _number(cell: float | Decimal, decimals: int | None) -> str:
    mantissa, _, exponent = format_cell(cell, decimals).partition("e")
    if "inf" in mantissa:
        return f"${mantissa.replace('inf', chr(92) + 'infty')}$"
    return f"${mantissa} \\times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$" if mantissa else ""


def to_latex(frame: pd.DataFrame, decimals: int | None = None) -> str:
    """A `tabular` for \\input, so that the paper supplies the float and the caption."""
    numeric = [is_numeric(frame.iloc[:, i]) for i in range(frame.shape[1])]

    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    body = [
        line(
            [
                _number(cell, decimals) if isinstance(cell, float | Decimal) else escape(format_cell(cell))
                for cell in row
            ]
        )
        for row in frame.itertuples(index=False)
    ]
    alignment = "".join("r" if is_number else "l" for is_number in numeric)
    head = [r"% Needs \usepackage{booktabs}", rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    head += [line([escape(name) for name in frame.columns]), r"\midrule"]
    return "\n".join([*head, *body, r"\bottomrule", r"\end{tabular}", ""])
