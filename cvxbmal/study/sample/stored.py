"""A study's settings as a batch file keeps them, and how those of several files and a command compare."""

from collections.abc import Sequence
from dataclasses import replace

from cvxbmal.core.errors import InputError, listing
from cvxbmal.study.sample.settings import Settings
from cvxbmal.tables.batches.layout import STUDY, Entries
from cvxbmal.tables.batches.returned import BatchFile
from cvxbmal.tables.dtypes import as_text

_LISTS = ("levels", "exclude", "assist", "costly")
_SINGLES = (
    "formula",
    "family",
    "link",
    "ridge",
    "about",
    "cluster",
    "probabilities",
    "keep_case",
    "standardize",
    "robust",
)


def entries_of(settings: Settings) -> Entries:
    """Return the family, and the other settings that are not at their defaults, as text."""
    default, found = replace(Settings(), family=""), {}
    for name in (*_SINGLES[:3], *_LISTS, *_SINGLES[3:]):
        if (value := getattr(settings, name)) != getattr(default, name):
            found[name] = [_spelt(each) for each in value] if name in _LISTS else [_spelt(value)]
    return found


def _spelt(value: object) -> str:
    return ("yes" if value else "no") if isinstance(value, bool) else as_text(value)


def _settings_of(entries: Entries, path: str) -> Settings:
    try:
        for name, values in entries.items():
            if name not in (*_LISTS, *_SINGLES):
                raise InputError(f"It has the setting {name!r}, which only a later cvxbmal may know: upgrade.")
            if name in _SINGLES and len(values) > 1:
                raise InputError(f"It gives {name} twice.")
        one = {name: values[0] for name, values in entries.items()}
        found = Settings.of(
            one.get("formula"),
            one.get("family", "linear"),
            link=one.get("link"),
            levels=entries.get("levels"),
            exclude=entries.get("exclude"),
            assist=entries.get("assist"),
            ridge=float(one.get("ridge", 0)),
            about=one.get("about", "population"),
            costly=entries.get("costly"),
            cluster=one.get("cluster"),
            probabilities=one.get("probabilities"),
            keep_case=one.get("keep_case") == "yes",
        )
    except ValueError as error:
        raise InputError(
            f"The settings in {path} cannot be used. {error} To do without them, delete its column {STUDY!r}."
        ) from None
    return replace(found, standardize=one.get("standardize") != "no", robust=one.get("robust") == "yes", source=path)


def stored_in(files: Sequence[BatchFile]) -> list[Settings]:
    """Return the settings of each study that these files name."""
    return [_settings_of(entries, file.path) for file in files for entries in file.settings]


def agreed(stored: Sequence[Settings]) -> Settings:
    """Return the settings that all the files share. The study is robust if any of them says so."""
    first = stored[0]
    for other in stored[1:]:
        for name in _differences(first, other)[:1]:
            where = (
                f"Two lines of {first.source}" if first.source == other.source else f"{first.source} and {other.source}"
            )
            raise InputError(
                f"{where} were chosen for different studies: one has {_shown(first, name)}, and the other "
                f"{_shown(other, name)}. Give the model in full, to say which you mean."
            )
    return replace(first, robust=any(each.robust for each in stored))


def about_changes(stored: Sequence[Settings], given: Settings) -> list[str]:
    """Return a note on each setting in the files that the study's own changes or leaves out."""
    found: dict[str, list[str]] = {}
    for each in stored:
        for name in _differences(each, given):
            if name in entries_of(each) or name in ("formula", "about"):
                change = f"changes it to {_shown(given, name)}" if name in entries_of(given) else "leaves it out"
                found.setdefault(f"chosen with {_shown(each, name)}, but the model given here {change}.", []).append(
                    str(each.source)
                )
    return [
        f"{listing([*dict.fromkeys(paths)])} {'were' if len(set(paths)) > 1 else 'was'} {text}"
        for text, paths in found.items()
    ]


def _differences(first: Settings, second: Settings) -> list[str]:
    def meaning(settings: Settings, name: str) -> object:
        value = getattr(settings, name)
        if name == "formula":
            return value and "".join(value.split())
        return set(value) if name in _LISTS[1:] else (value or "logit") if name == "link" else value

    return [name for name in (*_SINGLES, *_LISTS) if name != "robust" and meaning(first, name) != meaning(second, name)]


def _shown(settings: Settings, name: str) -> str:
    values = entries_of(settings).get(name)
    if values is None and name in ("about", "standardize"):
        values = [_spelt(getattr(settings, name))]
    return f"no {name}" if values is None else f"{name} {listing([repr(value) for value in values])}"
