import pytest

from tests.readers.samples import csv_text, many_events

pytestmark = pytest.mark.usefixtures("any_block_size")


def styled(decimal, grouper):
    return lambda weight: f"{weight:,}".translate({ord("."): decimal, ord(","): grouper})


def weights_file(texts, delimiter=";"):
    return csv_text([("a", "x", text) for text in texts], number=str, delimiter=delimiter)


def weights(result):
    assert result.bad == []
    return [weight for _, _, weight in result.events]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    ("decimal", "grouper"),
    [(",", ""), (",", "."), (".", ","), (",", " "), (",", "\u202f"), (".", "'"), (".", "\u00a0")],
)
def test_decimal_marks_and_thousands_separators(reads_clean, delimiter, decimal, grouper):
    reads_clean(csv_text(number=styled(decimal, grouper), delimiter=delimiter))


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1.234", "2,5"], [1234, 2.5]),
        (["1.234", "2.5"], [1.234, 2.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1234,567"], [1234.567]),
        (["12,34,567.5"], [1234567.5]),
        (["1 234", "+5", "1e3", "1,5E2", ",5"], [1234, 5, 1000, 150, 0.5]),
    ],
)
def test_one_value_settles_the_mark_for_all(read, texts, values):
    assert weights(read(weights_file(texts))) == values


@pytest.mark.parametrize("delimiter", ",;\t")
def test_the_settling_value_may_come_blocks_later(read, delimiter):
    result = read(weights_file(["1.234", *["7"] * 40, "2,5"], delimiter))
    assert weights(result) == [1234, *[7] * 40, 2.5]


@pytest.mark.parametrize(("text", "delimiter"), [("1,234", ";"), ("1,234", ","), ("1.234", ";")])
def test_a_truly_ambiguous_weight_is_refused_until_the_option_settles_it(
    read, refusal, text, delimiter
):
    content = weights_file(["5", text], delimiter)
    message = refusal(content)
    assert f"events.csv, line 3: weight {text!r} is ambiguous" in message
    fraction, whole = ("comma", "point") if "," in text else ("point", "comma")
    assert f"1.234 with --decimal {fraction} and 1234 with --decimal {whole}" in message
    assert weights(read(content, decimal=fraction)) == [5, 1.234]
    assert weights(read(content, decimal=whole)) == [5, 1234]


@pytest.mark.parametrize("delimiter", ",\t|")
def test_a_point_is_decimal_unless_the_file_suggests_otherwise(read, delimiter):
    assert weights(read(weights_file(["1.234", "5"], delimiter))) == [1.234, 5]


def test_a_comma_is_ambiguous_even_after_a_point_was_assumed(read, refusal):
    assert "line 43" in refusal(weights_file(["1.234", *["7"] * 40, "1,234"], "\t"))


def test_a_weight_in_the_other_style_is_a_bad_row(read):
    (bad,) = read(weights_file(["1.5", "2.5", "3,5"])).bad
    assert "line 4: weight '3,5' is not written with a decimal point" in bad
    assert "--decimal comma" in bad


@pytest.mark.parametrize("text", ["1,2,3", "1.2.3", "1 2", "1,23.4", "5%", "0x10", "1_000", "١"])
def test_what_is_no_number_is_not_made_one(read, text):
    assert "is not a number" in read(weights_file(["1.5", text])).bad[0]


def test_whole_numbers_need_no_mark(reads_clean):
    events = many_events(20)
    reads_clean(csv_text(events, number=int, delimiter=";"), events=events)


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["$2.00", "$1,234.50", "0", "$ 7"], [2, 1234.5, 0, 7]),
        (["0", "1.234 €", *["7€"] * 20, "2,50\u00a0€"], [0, 1234, *[7] * 20, 2.5]),
        (["R$ 1.234,5", "+R$2"], [1234.5, 2]),
        (["₹12,34,567"], [1234567]),
    ],
)
def test_one_currency_sign(read, texts, values):
    assert weights(read(weights_file(texts))) == values


@pytest.mark.parametrize(
    ("text", "cause"),
    [("€3", "which are in $"), ("CA$3", "which are in $"), ("-$3", "negative"), ("$3$", "number")],
)
def test_another_currency_is_a_bad_row(read, text, cause):
    (bad,) = read(weights_file(["$2.50", text])).bad
    assert cause in bad


def test_a_price_does_not_settle_its_own_separator(refusal):
    assert "ambiguous" in refusal(weights_file(["1.234 €"], "\t"))
