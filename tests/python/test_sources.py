import datetime
import multiprocessing
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import oscillon
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

BRIEF = {"train.steps": 20, "process.slices": 4}
SET = "--set train.steps=20 --set process.slices=4"
ROWS = 80
pytestmark = pytest.mark.filterwarnings("ignore::oscillon.OscillonWarning")


def fit(data, config="table", **overrides):
    return oscillon.train(config, data, overrides=BRIEF | overrides)


def orders():
    return pd.DataFrame(
        {
            "grade": ["Fine"] * (ROWS // 2) + ["Average"] * (ROWS // 2),
            "mass": (2.003 + np.arange(ROWS) / 20).round(3),
            "sizes": ["4,5", "4;5;6"] * (ROWS // 2),
            "day": pd.date_range("2023-03-01", periods=ROWS),
        }
    )


def as_parquet(frame):
    frame.to_parquet("data.parquet")
    return "data.parquet"


def as_folder(frame):
    frame.to_parquet("parts", partition_cols=["grade"])
    return "parts"


def as_workbook(frame):
    with pd.ExcelWriter("data.xlsx") as writer:
        pd.DataFrame({"old": [1, 2]}).to_excel(writer, sheet_name="draft", index=False)
        frame.to_excel(writer, sheet_name="final", index=False)
        writer.book.active = 1
        writer.book["draft"].sheet_state = "hidden"
    return "data.xlsx"


@pytest.mark.parametrize(
    "source",
    [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, as_parquet, as_folder, as_workbook],
)
def test_typed_sources_keep_their_names_and_types(source):
    drawn = fit(source(orders())).sample_frame(400)
    assert set(drawn.columns) == set(orders().columns)
    assert 0.3 < (drawn["grade"] == "Average").mean() < 0.7
    assert drawn["mass"].between(2, 6).all()
    assert set(drawn["sizes"]) == {"4,5", "4;5;6"}
    assert drawn["day"].between("2023-03-01", "2023-05-19").all()


def test_durations_zones_and_a_named_index_come_back():
    frame = pd.DataFrame(
        {
            "took": pd.to_timedelta(20 + np.arange(ROWS) / 4, "h"),
            "at": pd.date_range("2023-01-01 12:00", periods=ROWS, freq="4D", tz="Europe/Oslo"),
        },
        index=pd.Index(["x", "y"] * (ROWS // 2), name="site"),
    )
    drawn = fit(frame).sample_frame(200)
    assert drawn["took"].between(frame["took"].min(), frame["took"].max()).all()
    assert str(drawn["at"].dt.tz) == "Europe/Oslo"
    assert set(drawn["site"]) == {"x", "y"}


@pytest.mark.parametrize(
    ("style", "first", "step"), [("[h]:mm", 72000, 600), ("mm:ss.00", 8.01, 0.03)]
)
def test_a_workbooks_durations_pass_a_day_and_keep_their_fractions(style, first, step):
    book = openpyxl.Workbook()
    book.active.append(["n", "took"])
    for row in range(ROWS):
        book.active.append([row + 0.5, datetime.timedelta(seconds=first + step * row)])
        book.active.cell(row + 2, 2).number_format = style
    book.save("data.xlsx")
    # A workbook does not tell minutes and seconds from a time of day, which comes back as text.
    seconds = pd.to_timedelta(fit("data.xlsx").sample_frame(300)["took"]).dt.total_seconds()
    assert seconds.between(first - 1e-6, first + step * ROWS).all()
    assert seconds.nunique() > 20 and seconds.max() > first + step * ROWS / 2


def test_empty_rows_of_a_frame_are_missing_values():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["a", "b"])
    frame.iloc[::2] = np.nan
    assert 0.35 < fit(frame).sample_frame(1000)["a"].isna().mean() < 0.65


def test_given_values_go_by_name_from_every_source():
    frame = pd.DataFrame({"a": np.arange(ROWS) + 0.5, "c": pd.Categorical([7, 9] * (ROWS // 2))})
    model = fit(frame)
    swapped = {"c": [9], "a": [20.5]}
    for given in (pd.Series({"c": 9, "a": 20.5}), pl.DataFrame(swapped), pa.table(swapped)):
        assert model.sample_frame(1, given=given).iloc[0].astype(float).tolist() == [20.5, 9]
    assert int(model.sample_frame(2, given=pd.DataFrame({"c": [7, None]}))["c"][0]) == 7
    assert list(fit(frame, **{"data.columns": ["a"]}).sample_frame(1).columns) == ["a"]
    scores = oscillon.Model.from_arrays(model.arrays(), kT=model.kT)
    assert np.abs(scores.sample(100)).max() < 10


def test_bad_arguments_are_named(mixture):
    with pytest.raises(TypeError, match="n must"):
        mixture.sample(2.0)
    assert not np.array_equal(mixture.sample(4, seed=None), mixture.sample(4, seed=None))
    with pytest.raises(oscillon.OscillonError, match="255"):
        oscillon.load("digits").sample(1, given=np.where(np.arange(784) < 9, 255.0, np.nan))


def test_table_keeps_an_array_of_any_rank_in_its_units():
    wave = np.cos(np.linspace(0, 5, 6) + np.random.default_rng(0).random((100, 1)))
    np.save("waves.npy", np.stack([500 + 20 * wave, wave - 4], 1))
    drawn = fit("waves.npy").sample(50).reshape(50, 2, 6)
    assert abs(drawn[:, 0].mean() - 500) < 20 and abs(drawn[:, 1].mean() + 4) < 1


@pytest.mark.parametrize("mode", ["F", "I", "P", "LA", "L"])
def test_small_tiffs_of_every_kind_keep_their_size_and_contrast(mode):
    Path("bars").mkdir()
    for index in range(30):
        bar = np.repeat((np.arange(6) <= 1 + index % 3)[None], 6, 0)
        if mode in "FI":
            picture = Image.fromarray((bar * 900 - 300).astype({"F": "f4", "I": "i4"}[mode]))
        else:
            picture = Image.fromarray((bar * 255).astype("u1")).convert(mode)
        picture.save(f"bars/{index}.tif")
    drawn = oscillon.train("images", "bars", overrides={"train.steps": 60}).sample(40)
    assert drawn.shape == (40, 36)
    assert abs(drawn[:, 0].mean() - drawn[:, 5].mean()) > 0.8


def test_what_would_not_fit_under_a_memory_cap_is_refused():
    cells = pa.DictionaryArray.from_arrays(np.zeros(100_000, "i4"), ["x" * 100_000])
    pq.write_table(
        pa.table({"text": cells, "n": np.arange(100_000) % 9}), "big.parquet", store_schema=False
    )
    script = f"ulimit -v 3000000; exec {sys.executable} -m oscillon train table --data big.parquet --out run {SET}"
    done = subprocess.run(["sh", "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode in (0, 1) and "memory allocation" not in done.stderr, done.stderr
    with pytest.raises(oscillon.OscillonError, match="memory"):
        oscillon.load("digits").sample(10**9)


def train_briefly(devices):
    return oscillon.train("mixture", overrides=BRIEF, devices=devices).sample(2).tolist()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_works_after_its_parent_used_several_devices():
    expected = train_briefly(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(train_briefly, (2,)).get(60) == expected
