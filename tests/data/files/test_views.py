import subprocess
import sys
from pathlib import Path

import pytest

from torch_cdadt.data.files import FileSettings, read_view, read_views
from torch_cdadt.errors import InputError

TABLE = "p,q,r,2020\n1,2,3,4\n"


def lists(tables):
    return [table.values.tolist() for table in tables]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"columns_a": ("r", 0)}, {"r": 3, "p": 1}),
        ({"columns_a": ("1:3", -1)}, {"q": 2, "r": 3, "2020": 4}),
        ({"columns_a": (2020,)}, {"2020": 4}),
        ({"drop_a": (":-1",)}, {"2020": 4}),
        ({"columns_a": ("1:",), "drop_a": ("r", -1)}, {"q": 2}),
    ],
)
def test_columns_by_name_position_and_range(read, keys, expected):
    table = read(TABLE, header=("true",), **keys)
    assert list(zip(table.names, table.values[0], strict=True)) == list(expected.items())


@pytest.mark.parametrize("item", ["s", 4, -5, "0:9", "2:1"])
def test_an_unknown_column_is_refused(read, item):
    with pytest.raises(InputError, match=rf"data.drop_a has {item!r}.*0 to 3"):
        read(TABLE, header=("true",), drop_a=(item,))


def test_one_file_may_hold_both_views_and_unused_text(save):
    path = save("id,x,y\nann,1,2\nbob,3,4\n")
    assert lists(read_views(FileSettings(a=path, b=path, columns_a=("x",), columns_b=(-1,)))) == [
        [[1], [3]],
        [[2], [4]],
    ]
    assert lists(read_views(FileSettings(file=path, labels=1, drop_a=("id",)))) == [[[1], [3]], [[2], [4]]]


def test_a_bad_row_leaves_both_views(read_pair, caplog):
    tables = read_pair("x,y\n1,NA\n2,3\n4,5\n", "z\n6\n7\noops\n", missing="drop")
    assert lists(tables) == [[[2, 3]], [[7]]]
    assert "Dropped 2 of 3 rows" in caplog.text


@pytest.mark.parametrize("padding", ["", ",\n,\n"])
def test_blank_rows_at_different_places_do_not_shift_the_pairs(read_pair, padding):
    a, b = "x,y\n1,1\n,\n3,3\n4,4\n" + padding, "z\n1\n2\n\n4\n"
    with pytest.raises(InputError, match=r"a\.csv: row 2 .* is missing"):
        read_pair(a, b)
    assert lists(read_pair(a, b, missing="drop")) == [[[1, 1], [4, 4]], [[1], [4]]]


def test_spacing_in_one_file_is_skipped(read_pair):
    assert lists(read_pair("x,y\n1,1\n,\n3,3\n", "z\n1\n3\n")) == [[[1, 1], [3, 3]], [[1], [3]]]


def test_the_other_file_settles_a_header_of_numbers(read_pair):
    assert read_pair("x\n5\n6\n", "0,1\n1,0\n")[1].values.tolist() == [[0, 1], [1, 0]]
    assert read_pair("x\n5\n", "0,1\n1,0\n")[1].values.tolist() == [[1, 0]]
    with pytest.raises(InputError, match=r"data\.header=true,auto"):
        read_pair("0,1\n1,0\n", "0,1\n1,1\n")


def test_each_file_takes_its_own_value(read_pair):
    a = b = "x;y\n1,234;2\n"
    with pytest.raises(InputError, match=r"b\.csv.*data\.decimal=comma,point"):
        read_pair(a, b, decimal=("comma", "auto"))
    assert lists(read_pair(a, b, decimal=("comma", "point"))) == [[[1.234, 2]], [[1234, 2]]]


def test_row_counts_must_match(read_pair):
    with pytest.raises(InputError, match=r"a\.csv has 2 rows and .*b\.csv has 1"):
        read_pair("x\n1\n2\n", "y\n1\n")


def test_an_empty_site_ignores_the_choice_of_columns(read_pair):
    a, b = read_pair("", "x,y\n", drop_a=("id",), drop_b=("x",))
    assert (a.values.shape, b.values.shape, b.names) == ((0, 0), (0, 1), ("y",))


def test_a_named_counter_is_kept_and_reported(read, caplog):
    assert read("x,id\n" + "".join(f"0.5,{i}\n" for i in range(6))).names == ("x", "id")
    assert "'id' counts the rows" in caplog.text


def test_one_view_is_read_without_the_other_file(save):
    assert read_view(FileSettings(a="absent.csv", b=save("x\n1\n")), "b").values.tolist() == [[1]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"b": None}, "No file holds view b"),
        ({"b": "absent.csv"}, "absent.csv: cannot open"),
        ({"file": "c.csv"}, "excludes data.a"),
        ({"a": None, "b": None, "file": "c.csv"}, "set data.labels"),
        ({"header": ("maybe",)}, "data.header cannot be 'maybe'"),
        ({"header": ("true", "false")}, "one file holds both"),
        ({"skip_rows": (-1,)}, "data.skip_rows cannot be"),
        ({"delimiter": ()}, "Spell a comma"),
        ({"encoding": ("klingon",)}, "data.encoding"),
        ({"drop_a": (0,)}, "view a has no columns"),
    ],
)
def test_bad_settings(save, keys, message):
    path = save("x\n1\n")
    with pytest.raises(InputError, match=message):
        read_views(FileSettings(**{"a": path, "b": path} | keys))


def test_the_import_loads_no_heavy_library():
    code = "import sys, torch_cdadt.data.files; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=Path(__file__).parents[3]).split()
    assert not {"pandas", "pyarrow", "scipy", "sklearn", "torch"} & set(loaded)
