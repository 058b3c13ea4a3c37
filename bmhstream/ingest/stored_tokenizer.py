"""How a store's text was cut, so that later text is cut alike."""

from bmhstream.errors import FormatError
from bmhstream.ingest.checkpoints import text_prefixes
from bmhstream.readers.input_reader import tokenizer_of
from bmhstream.readers.options import Fields, FormatOptions, Notify
from bmhstream.store import SketchStore
from bmhstream.text import Tokenizer

TOKENIZER_SETTING = "text"


def tokenizer_flags(cut: Tokenizer) -> str:
    unit = "characters" if cut.characters else "shingle"
    return f"--{unit} {cut.length}" + " --fold" * cut.fold


def stored_tokenizers(store: SketchStore | None, as_key: str | None = None) -> list[Tokenizer]:
    """The oldest first. A store without the setting shows its shingles in its positions' names."""
    if store is None:
        return []
    if recorded := store._settings().get(TOKENIZER_SETTING):
        return list(map(_parsed, recorded))
    used = {name[: name.find(":", len("ingest:")) + 1] for name in store.positions()}
    for key in (as_key, None) if len(store) else ():
        found = [Tokenizer(n) for n, prefix in enumerate(text_prefixes(key), 1) if prefix in used]
        if found:
            return found
    return []


def with_stored_tokenizer(
    fields: Fields, form: FormatOptions, store: SketchStore | None, notify: Notify
) -> FormatOptions:
    """The form with what it omits of the cut filled in. One that differs gets a notice."""
    cuts = stored_tokenizers(store, fields.as_key) if fields.reads_text(form) else []
    if cuts and not (form.shingle or form.characters):
        shingle = None if cuts[0].characters else cuts[0].shingle
        form = form._replace(shingle=shingle, characters=cuts[0].characters)
    if cuts and form.fold is None:
        form = form._replace(fold=cuts[0].fold)
    if others := [tokenizer_flags(cut) for cut in cuts if cut != tokenizer_of(form)]:
        notify(
            f"the store has text that was cut with {' and with '.join(others)}, and this text is "
            f"cut with {tokenizer_flags(tokenizer_of(form))}; texts that are cut "
            "differently do not compare"
        )
    return form._replace(fold=form.fold or None)


def _parsed(flags: str) -> Tokenizer:
    match flags.split():
        case ["--shingle" | "--characters" as unit, length, *rest] if length.isdecimal():
            if rest in ([], ["--fold"]):
                return Tokenizer(**{unit[2:]: int(length)}, fold=bool(rest))
    raise FormatError(f"the store's text was cut with {flags!r}, which this version does not know")
