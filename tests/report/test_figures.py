"""What `Result.plot` draws, and that its labels can be read."""

import base64
import io
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import mtc
from mtc.report import canvas, drawing, estimates
from mtc.report.labels import short, width
from mtc.sources.simulated.example import example


@pytest.fixture(scope="module")
def result():
    return mtc.complete(example())


def drawn(axes, label):
    (found,) = [
        h for h, name in zip(*axes.get_legend_handles_labels(), strict=True) if name == label
    ]
    return found


def test_the_series_with_withheld_cells_are_drawn_and_the_others_are_not(result):
    figure = result.plot()
    assert {axes.get_title("left") for axes in figure.axes} == {"Elm", "Fir", "Hazel"}
    frame = result.to_frame()
    widths = (frame["upper"] - frame["lower"]).groupby(frame["county"]).max()
    assert widths[figure.axes[0].get_title("left")] == widths.max()


def test_a_panel_has_the_estimates_their_intervals_their_ranges_and_the_given_cells(result):
    (axes,) = result.plot({"county": "Elm"}).axes
    frame = result.to_frame({"county": "Elm"})
    given, hidden = frame[frame["observed"]], frame[~frame["observed"]]
    assert drawn(axes, "given").get_ydata().tolist() == given["cases"].tolist()
    assert drawn(axes, "estimated").get_ydata() == pytest.approx(hidden["cases"], rel=1e-3)
    ends = [segment[:, 1] for segment in drawn(axes, "90% interval").get_segments()]
    assert np.array(ends) == pytest.approx(hidden[["lower", "upper"]].to_numpy(), rel=1e-3)
    ranges = [(bar.get_y(), bar.get_height()) for bar in drawn(axes, "published range")]
    assert ranges == [(0, 10)] * len(hidden)


def test_one_step_of_time_is_drawn_across_the_places(result):
    (axes,) = result.plot({"year": 2022}).axes
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels == ["Alder", "Birch", "Cedar", "Elm", "Fir", "Hazel"]


def test_a_method_without_intervals_is_drawn_without_them():
    axes = mtc.complete(example(), method="even-split").plot().axes[0]
    assert "estimated" in axes.get_legend_handles_labels()[1]
    assert not axes.collections


def test_years_brought_down_to_quarters_fill_the_panel_beside_their_indicator():
    years = pd.DataFrame({"year": range(2019, 2022), "output": [400, 380, 440]})
    quarters = pd.period_range("2019Q1", "2021Q4", freq="Q").astype(str)
    exports = pd.DataFrame({"quarter": quarters, "exports": 50 + np.arange(12) % 4 * 3})
    result = mtc.complete(coarse=[years], indicator=exports)
    (axes,) = result.plot().axes
    assert np.ptp(axes.get_ylim()) < 2 * np.ptp(result.to_array())
    scaled = exports["exports"] * 1220 / exports["exports"].sum()
    assert drawn(axes, "exports, rescaled").get_ydata() == pytest.approx(scaled, rel=1e-4)
    means = [each[0, 1] for each in drawn(axes, "mean of a published period").get_segments()]
    assert means == [100, 95, 110]
    assert "(proven bounds are too wide to draw)" in axes.get_legend_handles_labels()[1]


def test_a_label_that_the_table_lacks_is_refused(result):
    with pytest.raises(mtc.InputError, match="Elk"):
        result.plot({"county": "Elk"})


@pytest.mark.parametrize(
    ("steps", "frequency"), [(5, "D"), (56, "D"), (110, "W"), (40, "MS"), (30, "YS"), (60, "h")]
)
def test_date_ticks_neither_collide_nor_leave_the_figure(steps, frequency):
    dates = pd.date_range("2020-01-06", periods=steps, freq=frequency).astype(str).tolist()
    with drawing.style():
        figure, (row,) = canvas.panels(1, 3, 2)
        for axes in row:
            axes.plot(canvas.positions(axes, dates, True), np.arange(steps))
    FigureCanvasAgg(figure).draw()
    boxes = [label.get_window_extent() for axes in row for label in axes.get_xticklabels()]
    assert len(boxes) >= len(row) * (1 if frequency == "h" else 2)
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
    assert 0 <= boxes[0].x0 < boxes[-1].x1 <= figure.bbox.width


@pytest.fixture(scope="module")
def japanese():
    return mtc.complete(example().replace({"Elm": "東京都", "Fir": "さいたま市", "Hazel": "$a$"}))


def test_letters_that_matplotlib_may_lack_are_left_to_the_browser(japanese, result):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        url = canvas.data_url(canvas.png(japanese.plot)())
    kind, content = url.split(";base64,")
    assert kind == "data:image/svg+xml"
    for label in ("東京都", "さいたま市", "$a$"):
        assert f">{label}</text>" in base64.b64decode(content).decode()
    assert ">東京都</text>" in japanese.plot()._repr_mimebundle_()["image/svg+xml"]
    assert result.plot()._repr_mimebundle_()["image/png"].startswith(b"\x89PNG")


def test_a_saved_figure_uses_an_installed_font_for_them(japanese):
    if not drawing._fonts():
        pytest.skip("no font for Japanese is installed")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        japanese.plot().savefig(io.BytesIO(), format="png")
    assert not [each for each in caught if "Glyph" in str(each.message)]


@pytest.mark.parametrize(
    "label", ["Borough of a very long name, east", "東京都千代田区丸の内一丁目 east"]
)
def test_a_long_label_keeps_both_its_ends(label):
    cut = short(label, estimates.LABEL_LETTERS)
    assert width(cut) <= estimates.LABEL_LETTERS
    assert (cut[:3], cut[-4:]) == (label[:3], "east")
