"""Names in a script that matplotlib's own font lacks. The tests use characters that almost no font has."""

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from helpers import inline, linear
from matplotlib import font_manager

from filterbed.reporting import figure_list, plotting

RARE, RARER = "\U00030a01", "\U00030a02"


def render_with_node_name(name, kind):
    result = inline(linear(steps=3, nodes=[{"name": name, "H": [1, 0], "R": 1}, {"H": [0, 1], "R": 1}]))
    with plotting.style(result):
        (plot,) = figure_list.run_plots(result, "topology")
        return plotting.rendered(plot.figure, kind)


@pytest.fixture
def a_font_with_a_rare_letter(tmp_path, monkeypatch):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0)), pen.lineTo((500, 800)), pen.lineTo((900, 0)), pen.closePath()
    font = FontBuilder(1000)
    font.setupGlyphOrder([".notdef", "rare"])
    font.setupCharacterMap({ord(RARE): "rare"})
    font.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "rare": pen.glyph()})
    font.setupHorizontalMetrics({".notdef": (1000, 0), "rare": (1000, 0)})
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Rare", "styleName": "Regular", "psName": "Rare-Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(tmp_path / "rare.ttf")
    monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
    font_manager.fontManager.addfont(tmp_path / "rare.ttf")


def test_an_installed_font_that_has_the_letters_draws_them(a_font_with_a_rare_letter, caplog):
    assert b'href="#Rare-Regular' in render_with_node_name(RARE, "svg")
    assert "no installed font" not in caplog.text


def test_missing_letters_give_a_warning_and_stay_text_in_svg(caplog):
    assert f">{RARER}</text>".encode() in render_with_node_name(RARER, "svg")
    assert f"no installed font has the letters {RARER}" in caplog.text
