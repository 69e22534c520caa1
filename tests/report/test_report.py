import re

import numpy as np
import pytest

import gge
from tests.toys import Market, Root, market_wage


def test_the_page_is_self_contained_and_keeps_labels_as_text(tmp_path):
    data = {"place": ["=1+1", "<b>", "R&D_% $x$"], "wage": [1, 2, 3], "hours": [3, 1, 2]}
    page = gge.write_report(Market(), data, out=tmp_path, set={"tax": 0.5}).read_text()
    assert all(f">{text}<" in page for text in ("=1+1", "&lt;b&gt;", "R&amp;D_% $x$"))
    assert not re.search(r'<b>|<script|(src|href)="(?!#|data:)', page)
    figures = {path.stem for path in tmp_path.glob("*.pdf") if path.read_bytes().startswith(b"%PDF")}
    assert figures == {"counterfactual", "elasticities", "shapley_bars"}
    assert page.count("<img") == 3
    assert r"R\&D\_\%" in (tmp_path / "parameters.tex").read_text()


def test_failures_are_on_the_page(tmp_path):
    with pytest.warns(gge.FailureWarning):
        assert "impossible: targets_missed" in gge.write_report(Root(), out=tmp_path).read_text()


def test_a_replication_brings_its_figures_and_the_report(cli, tmp_path):
    assert cli("replicate", "fertility", "--out", tmp_path).code == 0
    assert {path.stem for path in tmp_path.glob("*.pdf")} >= {"figure_1", "figure_2", "transition", "time_use"}
    assert "17.7042" in (tmp_path / "table_3.tex").read_text()


def test_sweep_plots_draw_the_outcome(tmp_path):
    one = gge.sweep(Market(), only="A", grid={"a": [3, 1, 2]}, set={"b": 1})
    line = gge.plot_sweep(one, "wage").axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), market_wage(np.array([1, 2, 3]), 1))

    gge.sweep(Market(), grid={"a": [1, 2, 3], "b": [1, 2]}, out=tmp_path / "two")
    mesh = gge.plot_sweep(tmp_path / "two", "wage", only="B", out=tmp_path / "two.png").axes[0].collections[0]
    np.testing.assert_allclose(mesh.get_array(), market_wage(np.array([1, 2, 3]), np.array([[1], [2]])))
    assert (tmp_path / "two.png").read_bytes().startswith(b"\x89PNG")
