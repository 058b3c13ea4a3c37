import dataclasses
import re
import shlex
import subprocess
import sys

import click
import pytest

from bmhstream.cli import main
from bmhstream.readers.options import Fields, FormatOptions
from tests.doc_examples import ROOT

NAMES = main.list_commands(click.Context(main))
MANUAL = ROOT / "docs" / "cli.md"
PAGES_OF_THEIR_OWN = {"dedup": "dedup.md", "ingest": "ingest.md", "consume": "kafka.md"}


def command_named(name):
    return main.get_command(click.Context(main), name)


def flags_of(command):
    options = [param for param in command.params if isinstance(param, click.Option)]
    assert all(option.help for option in options)
    return {flag for option in options for flag in (*option.opts, *option.secondary_opts)}


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text))


def section(title):
    found = re.search(rf"^## {title}\n(.*?)(?=^## |\Z)", MANUAL.read_text(), re.M | re.S)
    assert found, f"docs/cli.md has no section {title!r}"
    return found[1]


@pytest.mark.parametrize("name", NAMES)
def test_every_command_and_flag_is_documented(name):
    text = section("Every command") + section(name)
    if name in PAGES_OF_THEIR_OWN:
        text += (MANUAL.parent / PAGES_OF_THEIR_OWN[name]).read_text()
    assert (flags_of(main) | flags_of(command_named(name))) - flags_in(text) == set()


def test_every_documented_flag_exists():
    existing = flags_of(main).union(["-h", "--help"], *(flags_of(command_named(n)) for n in NAMES))
    assert {flag for flag in flags_in(MANUAL.read_text()) if flag[1] == "-"} - existing == set()


@pytest.mark.parametrize("name", NAMES)
def test_every_help_has_examples_that_parse(cli, name):
    assert f"\n  {name} " in cli("--help").stdout
    shown = cli(name, "--help").stdout.partition("Example")[2].replace("\\\n", " ")
    examples = re.findall(rf"bmhstream {name} ([^>\n]*)", shown)
    assert examples
    for example in examples:
        command_named(name).make_context(name, shlex.split(example))


def flags_by_heading(help_text):
    sections = re.findall(r"^(\S.*):\n((?:  .*\n)+)", help_text, re.M)
    return {
        heading: re.findall(r"^  (?:-\w, )?(--[a-z-]+)", lines, re.M) for heading, lines in sections
    }


@pytest.mark.parametrize("name", NAMES)
def test_help_lists_each_option_once_and_in_short_sections(cli, name):
    sections = flags_by_heading(cli(name, "--help").stdout)
    options = [param for param in command_named(name).params if isinstance(param, click.Option)]
    listed = [flag for flags in sections.values() for flag in flags]
    assert sorted(listed) == sorted(["--help", *(option.opts[-1] for option in options)])
    if len(options) <= 6:
        assert list(sections) == ["Options"]
    else:
        assert max(map(len, sections.values())) <= 10
        assert sections["Other options"] == ["--quiet", "--help"]


def test_similar_says_which_options_need_a_file(cli):
    sections = flags_by_heading(cli("similar", "--help").stdout)
    options = {param.opts[-1]: param for param in command_named("similar").params}
    reading = {field.name for kind in (Fields, FormatOptions) for field in dataclasses.fields(kind)}
    reading |= {"on_error", "rejects"}
    assert "--file" in sections["Search"]
    for heading, flags in sections.items():
        for flag in set(flags) - {"--help"}:
            assert heading.startswith("With --file") == (options[flag].name in reading)


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("--help", ["numpy", "lmdb", "pyarrow", "confluent_kafka"]),
        (
            "compare s a b",
            ["pyarrow", "pandas", "matplotlib", "bmhstream.readers"],
        ),
        ("similar s a", ["pyarrow", "pandas"]),
    ],
)
@pytest.mark.long
def test_a_command_imports_only_what_it_needs(make_store, arguments, unwanted):
    make_store("s", {"a": {"x": 1}, "b": {"x": 1}})
    code = (
        "import sys; from bmhstream.cli import main; main(standalone_mode=False); "
        f"sys.exit(' '.join(set(sys.modules) & set({unwanted})) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code, *arguments.split()], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
