"""How a store's text was cut, so that later text is cut alike."""

from bmhstream.errors import FormatError
from bmhstream.events.input_options import Fields, Form, Notify
from bmhstream.ingest.file_marks import text_prefixes
from bmhstream.readers.input_reading import cut_of
from bmhstream.store import SketchStore
from bmhstream.text import TextCut

SETTING = "text"


def flags_of(cut: TextCut) -> str:
    unit = "characters" if cut.characters else "shingle"
    return f"--{unit} {cut.length}" + " --fold" * cut.fold


def stored_cuts(store: SketchStore | None, as_key: str | None = None) -> list[TextCut]:
    """The oldest first. A store without the setting shows its shingles in its positions' names."""
    if store is None:
        return []
    if recorded := store._settings().get(SETTING):
        return list(map(_parsed, recorded))
    used = {name[: name.find(":", len("ingest:")) + 1] for name in store.positions()}
    for key in (as_key, None) if len(store) else ():
        found = [TextCut(n) for n, prefix in enumerate(text_prefixes(key), 1) if prefix in used]
        if found:
            return found
    return []


def with_stored_cut(fields: Fields, form: Form, store: SketchStore | None, notify: Notify) -> Form:
    """The form with what it omits of the cut filled in. One that differs gets a notice."""
    cuts = stored_cuts(store, fields.as_key) if fields.reads_text(form) else []
    if cuts and not (form.shingle or form.characters):
        shingle = None if cuts[0].characters else cuts[0].shingle
        form = form._replace(shingle=shingle, characters=cuts[0].characters)
    if cuts and form.fold is None:
        form = form._replace(fold=cuts[0].fold)
    if others := [flags_of(cut) for cut in cuts if cut != cut_of(form)]:
        notify(
            f"the store has text that was cut with {' and with '.join(others)}, and this text is "
            f"cut with {flags_of(cut_of(form))}; texts that are cut differently do not compare"
        )
    return form._replace(fold=form.fold or None)


def _parsed(flags: str) -> TextCut:
    match flags.split():
        case ["--shingle" | "--characters" as unit, length, *rest] if length.isdecimal():
            if rest in ([], ["--fold"]):
                return TextCut(**{unit[2:]: int(length)}, fold=bool(rest))
    raise FormatError(f"the store's text was cut with {flags!r}, which this version does not know")
