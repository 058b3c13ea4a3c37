import pytest

from tools.paper import error_table, trials

QUICK = ["--cases", "3", "7", "--sizes", "4", "16", "--trials", "500"]


def summary(output, algorithm):
    return [line for line in output.splitlines() if line.startswith(f"| {algorithm} |")]


def test_the_exact_algorithms_pass_and_a_flawed_one_does_not(capsys):
    assert error_table.main([*QUICK, "--algorithms", "float32", "binary", "ICWS", "0-bit"]) == 0
    output = capsys.readouterr().out
    for algorithm, cells in [("float32", 4), ("binary", 2), ("ICWS", 4)]:
        (row,) = summary(output, algorithm)
        assert row.startswith(f"| {algorithm} | {cells} |") and row.endswith("| yes |")
    verdict, agreement = summary(output, "0-bit")
    assert verdict.endswith("| NO |")
    assert agreement == "| 0-bit | 2 | 2 | none |"


def test_a_core_that_distorts_weights_fails(monkeypatch):
    honest = trials.sketch_of
    monkeypatch.setattr(trials, "sketch_of", lambda e, w, **params: honest(e, w**0.7, **params))
    assert error_table.main([*QUICK, "--algorithms", "float32"]) == 1


def test_pieces_add_up_to_the_whole_table(tmp_path, capsys):
    options = [*QUICK, "--algorithms", "float32", "PCWS"]
    journal = ["--journal", str(tmp_path / "cells")]
    error_table.main(options)
    whole = capsys.readouterr().out
    error_table.main([*options, *journal, "--cases", "7"])
    capsys.readouterr()
    error_table.main([*options, *journal])
    resumed = capsys.readouterr()
    assert resumed.out == whole
    assert "case 3" in resumed.err and "case 7" not in resumed.err


def test_an_empty_choice_is_refused(capsys):
    with pytest.raises(SystemExit):
        error_table.main(["--algorithms", "binary", "--cases", "1"])
    assert "no cell" in capsys.readouterr().err
