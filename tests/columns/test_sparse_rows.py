import numpy as np
import pytest
from scipy import sparse

from bmhstream import StreamingSketch, WeightError, signatures_by_key

DENSE = np.array([[0, 2, 0, 0.5], [0, 0, 0, 0], [1, 0, 7, 0], [0, 0, 0, 0]])
KINDS = [
    f"{layout}_{kind}"
    for layout in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for kind in ("array", "matrix")
]


def signature_of(bag):
    sketch = StreamingSketch()
    sketch.update(bag)
    return sketch.signature()


EXPECTED = np.array([signature_of(dict(enumerate(row))) for row in DENSE])


@pytest.mark.parametrize("kind", KINDS)
def test_every_row_is_a_key_and_one_row_a_bag(kind):
    make = getattr(sparse, kind)
    keys, rows = signatures_by_key(make(DENSE))
    assert keys == ["0", "1", "2", "3"]
    assert np.array_equal(rows, EXPECTED)
    assert np.array_equal(signature_of(make(DENSE[2:3])), EXPECTED[2])


def test_the_rows_of_an_array_have_one_dimension():
    matrix = sparse.csr_array(DENSE)
    assert np.array_equal([signature_of(row) for row in matrix], EXPECTED)
    assert np.array_equal(signature_of(matrix[2]), EXPECTED[2])


def test_a_cell_that_is_listed_twice_holds_the_sum():
    matrix = sparse.csr_array(([1.0, 2.0], [3, 3], [0, 2]), shape=(1, 4))
    assert np.array_equal(signature_of(matrix), signature_of({3: 3}))
    assert matrix.nnz == 2  # the caller's own is left alone


def test_misuse_is_explained():
    matrix = sparse.csr_array(DENSE)
    with pytest.raises(TypeError, match="one row of a sparse matrix, and this one has 4"):
        signature_of(matrix)
    with pytest.raises(TypeError, match="its own elements and weights"):
        signatures_by_key(matrix, [1])
    with pytest.raises(TypeError, match="or one SciPy sparse matrix"):
        signatures_by_key(DENSE)
    with pytest.raises(TypeError, match="cannot be sparse"):
        StreamingSketch().update([1, 2], matrix[0])
    with pytest.raises(WeightError, match="but is -2"):
        signatures_by_key(-matrix)
