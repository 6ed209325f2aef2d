import io

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from torch_cdadt.errors import InputError

HEADER = """% a comment
@RELATION demo
@attribute\t'body mass' integer
@attribute color {red, 'dark green', blue}
@attribute sign{-1,1}
@attribute y {0,1}
@attribute z {no,yes}
@data
"""
NAMES = ("body mass", "color=red", "color=dark green", "color=blue", "sign"), ("y", "z=no", "z=yes")


@pytest.mark.parametrize(
    ("rows", "kind"),
    [
        ("1.5, 'dark green', 1, 0, yes\n0,red,-1,1,no\n", np.ndarray),
        ("{0 1.5, 1 'dark green', 2 1, 4 yes}\n{3 1}\n", sparse.csr_array),
        ("1.5,'dark green',1,0,yes\n{3 1}\n", sparse.csr_array),
    ],
)
def test_arff_codes_nominal_attributes_from_their_declaration(read_labelled, rows, kind):
    a, b = read_labelled(HEADER + rows, "d.arff", 2)
    assert (a.names, b.names) == NAMES
    assert type(a.values) is type(b.values) is kind
    assert sparse.csr_array(a.values).toarray().tolist() == [[1.5, 0, 1, 0, 1], [0, 1, 0, 0, -1]]
    assert sparse.csr_array(b.values).toarray().tolist() == [[0, 0, 1], [1, 1, 0]]


def test_an_arff_file_without_rows_has_the_same_columns(read_labelled):
    a, b = read_labelled(HEADER, "d.arff", 2)
    assert ((a.names, b.names), a.values.shape) == (NAMES, (0, 5))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("?,red,1,0,no", r"row 2 \(line 10\), column 'body mass' is missing"),
        ("{2 ?}", r"row 2 \(line 10\), column 'sign' is missing"),
        ("1,pink,1,0,no", "column 'color' has 'pink', which is not a declared value"),
        ("1,red,1,0", "line 10 has 4 cells"),
        ("{5 1}", "line 10 has index 5"),
        ("{0 1}, {2}", "line 10 .*instance weights"),
    ],
)
def test_a_bad_arff_row_is_named(read_labelled, row, message):
    with pytest.raises(InputError, match=message):
        read_labelled(f"{HEADER}1,red,1,0,no\n{row}\n", "d.arff", 2)


def test_sparse_rows_can_be_dropped(read_labelled):
    a, b = read_labelled(HEADER + "{0 ?}\n{0 7, 1 ?}\n", "d.arff", 2, missing="drop", columns_a=(0,), drop_b=("z",))
    assert (a.values.toarray().tolist(), b.values.toarray().tolist()) == ([[7]], [[0]])


def test_meka_puts_labels_first_and_text_must_be_dropped(read_labelled):
    text = "@relation 'm: -C 1'\n@attribute y {0,1}\n@attribute t date 'yyyy'\n@attribute x real\n@data\n1,2020,0.5\n"
    with pytest.raises(InputError, match="column 't' holds no numbers"):
        read_labelled(text, "d.txt", 1)
    a, b = read_labelled(text, "d.txt", 1, drop_a=("t",))
    assert (a.names, a.values.tolist(), b.names) == (("x",), [[0.5]], ("y",))


@pytest.mark.parametrize("zero_based", [False, True])
def test_libsvm_as_scikit_learn_writes_it(read_labelled, zero_based):
    features, labels = [[0.1, 0, 2], [0, 0, 0], [0, 3, 0], [0, 0, 0]], [[1, 0, 1], [0, 0, 0], [0, 0, 0], [0, 1, 0]]
    dump_svmlight_file(features, labels, file := io.BytesIO(), multilabel=True, zero_based=zero_based)
    a, b = read_labelled(file.getvalue(), "d.txt", 3, zero_based=zero_based)
    assert (a.values.toarray().tolist(), b.values.toarray().tolist()) == (features, labels)
    assert (a.open_ended, b.open_ended, a.names) == (True, False, None)


def test_libsvm_width_can_be_stated(read_labelled):
    a, _ = read_labelled("0 2:5\n", "d.svm", 1, features=(4,), drop_a=(0,))
    assert (a.values.toarray().tolist(), a.open_ended) == ([[5, 0, 0]], False)


def test_a_libsvm_site_may_have_no_features(read_labelled):
    a, b = read_labelled("0\n1\n", "d.svm", 2)
    assert (a.values.shape, a.open_ended, b.values.shape) == ((2, 0), True, (2, 2))


@pytest.mark.parametrize(
    ("row", "keys", "message"),
    [
        ("0 0:1", {}, "line 2 .*data.zero_based=true"),
        ("2 1:1", {}, "line 2 has label 2"),
        ("0.5 1:1", {}, "line 2 has label 0.5"),
        ("0 2:1 1:1", {}, "line 2 .*rising"),
        ("0 1:x", {}, "line 2 .*numeric"),
        ("0 2:nan", {}, r"row 2 \(line 2\), column 1 is missing"),
        ("0 9:1", {"features": (3,)}, "data.features=9"),
        ("0 2:1", {"drop_a": (-1,)}, "data.features"),
        ("0 1000000000000:1", {}, "line 2 .*limit of 10,000,000"),
        ("0 1000000000:1", {}, "past the limit"),
    ],
)
def test_a_bad_libsvm_row_is_named(read_labelled, row, keys, message):
    with pytest.raises(InputError, match=message):
        read_labelled(f"1 1:1\n{row}\n1 1:1\n", "d.svm", 2, **keys)
