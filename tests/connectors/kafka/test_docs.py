import pytest

pytest.importorskip("confluent_kafka", reason="the [kafka] extra is not installed")

from tests.connectors.kafka.topics import Topic, purchases
from tests.doc_examples import pages, run_page

pytestmark = pytest.mark.kafka


@pytest.mark.parametrize("page", pages("kafka"), ids=lambda page: page.name)
def test_the_examples_that_need_a_broker_run(page, new_broker, tmp_path):
    """The examples may count on a topic `orders` of four partitions."""
    customers = ("ann", "bob", "cy")
    orders = [
        {"customer": customers[n % 3], "item": f"item{r['element']}", "amount": r["weight"]}
        for n, r in enumerate(purchases(1000))
    ]
    with new_broker() as broker:
        broker.create_topic("orders", 4)
        Topic(broker.address, "orders").send(orders)
        run_page(page, tmp_path, needs="kafka", replace={"localhost:9092": broker.address})
