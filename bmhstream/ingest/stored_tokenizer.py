"""Record in a store how its text was tokenized, so that later text is tokenized the same way.

The store's `text` setting lists the tokenizers that were used, each as its command-line flags.
"""

from dataclasses import replace

from bmhstream.errors import FormatError
from bmhstream.ingest.checkpoints import PREFIX_LENGTH, text_prefixes
from bmhstream.readers.input_reader import tokenizer_of
from bmhstream.readers.options import Fields, FormatOptions, Notify
from bmhstream.store import SketchStore, internal
from bmhstream.text import Tokenizer

_SETTING = "text"


def with_stored_tokenizer(
    fields: Fields, options: FormatOptions, store: SketchStore | None, notify: Notify
) -> FormatOptions:
    """Fill in the tokenizer options that the user left out, from the store's first tokenizer.

    Give a notice if the store has text that was tokenized in another way.
    """
    stored = _stored_tokenizers(store, fields.as_key) if fields.reads_text(options) else []
    if stored and not (options.shingle or options.characters):
        shingle = None if stored[0].characters else stored[0].shingle
        options = replace(options, shingle=shingle, characters=stored[0].characters)
    if stored and options.fold is None:
        options = replace(options, fold=stored[0].fold)
    used = tokenizer_of(options)
    if others := [_flags_of(tokenizer) for tokenizer in stored if tokenizer != used]:
        notify(
            f"the store has text that was cut with {' and with '.join(others)}, and this text is "
            f"cut with {_flags_of(used)}; texts that are cut differently do not compare"
        )
    # False and None must give the same digest in checkpoints.
    return replace(options, fold=options.fold or None)


def tokenizer_settings(
    fields: Fields, options: FormatOptions, store: SketchStore | None
) -> list[tuple[str, str]]:
    """Return the settings to record with a run's events: the store's tokenizers, then the run's."""
    if not fields.reads_text(options):
        return []
    tokenizers = [*_stored_tokenizers(store, fields.as_key), tokenizer_of(options)]
    return [(_SETTING, _flags_of(tokenizer)) for tokenizer in dict.fromkeys(tokenizers)]


def forget_other_tokenizers(store: SketchStore, options: FormatOptions) -> None:
    """Record that all of a store's text has now been tokenized with these options."""
    with internal.ingest_batch(store) as batch:
        batch.replace_setting(_SETTING, _flags_of(tokenizer_of(options)))


def _stored_tokenizers(store: SketchStore | None, as_key: str | None) -> list[Tokenizer]:
    """Return the tokenizers that a store's text was read with, oldest first."""
    if store is None:
        return []
    if recorded := internal.settings_of(store).get(_SETTING):
        return list(map(_parse_flags, recorded))
    # An older store has no such setting, but the names of its positions show the shingle lengths.
    used = {name[:PREFIX_LENGTH] for name in store.positions()}
    for key in (as_key, None) if len(store) else ():
        found = [Tokenizer(n) for n, prefix in enumerate(text_prefixes(key), 1) if prefix in used]
        if found:
            return found
    return []


def _flags_of(tokenizer: Tokenizer) -> str:
    unit = "characters" if tokenizer.characters else "shingle"
    return f"--{unit} {tokenizer.length}" + " --fold" * tokenizer.fold


def _parse_flags(flags: str) -> Tokenizer:
    match flags.split():
        case ["--shingle" | "--characters" as unit, length, *rest] if length.isdecimal():
            if rest in ([], ["--fold"]):
                return Tokenizer(**{unit[2:]: int(length)}, fold=bool(rest))
    raise FormatError(f"the store's text was cut with {flags!r}, which this version does not know")
