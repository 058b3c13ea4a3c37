import pandas as pd
import pytest

from bmhstream import InputWarning, StreamingSketch

pytestmark = pytest.mark.filterwarnings("error")

ORDERS = pd.DataFrame({"item": ["tea", "jam", "tea"], "sku": [7, 3, 7], "qty": [1, 2, 4]})


def sketch_of(*columns):
    sketch = StreamingSketch(repeats="sum")
    sketch.update(*columns)
    return sketch


@pytest.mark.parametrize(
    ("series", "bag"),
    [
        (ORDERS["item"].value_counts(), {"tea": 2, "jam": 1}),
        (ORDERS["sku"].value_counts(), {7: 2, 3: 1}),
        (ORDERS.groupby("item").size(), {"tea": 2, "jam": 1}),
        (ORDERS.groupby("item")["qty"].sum(), {"tea": 5, "jam": 2}),
    ],
)
def test_counts_taken_for_elements_get_advice_that_works(series, bag):
    with pytest.warns(InputWarning, match=r"pass series\.index, series") as caught:
        as_column = sketch_of(series)
    assert caught[0].filename == __file__
    assert as_column == sketch_of(series.to_numpy())
    assert sketch_of(series.index, series) == sketch_of(series.to_dict()) == sketch_of(bag)


@pytest.mark.parametrize("index", [[2, 0, 1], list("abc"), pd.Index(list("abc"), name="order")])
def test_a_plain_column_with_any_index_gets_no_warning(index):
    orders = ORDERS.set_axis(index)
    assert sketch_of(orders["sku"]) == sketch_of([7, 3, 7])
    assert sketch_of(orders["sku"], orders["qty"]) == sketch_of({7: 5, 3: 2})
    assert sketch_of([7, 3, 7], orders["qty"]) == sketch_of({7: 5, 3: 2})


def test_weights_whose_labels_are_in_another_order_get_a_warning():
    weights = pd.Series({"jam": 1, "tea": 2})
    with pytest.warns(InputWarning, match="reindex the weights"):
        sketch_of(["tea", "jam"], weights)
    with pytest.warns(InputWarning, match="reindex the weights"):
        sketch_of(ORDERS["item"], ORDERS["qty"].sort_values(ascending=False))
    assert sketch_of(["tea", "jam"], weights.reindex(["tea", "jam"])) == sketch_of(
        weights.to_dict()
    )
