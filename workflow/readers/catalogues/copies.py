"""How the copies of a source differ. Metadetection lists each source once for every artificial shear."""

import json
from collections import Counter

import numpy as np

from radiowl.arrays import Integer, Real

from .duplicates import Neighbours, close_pairs
from .sources import Part, SourceFiles

#: A column tells copies apart if it has this few values, and this share of the pairs differ in it.
_FEW_VALUES, _DIFFERING = 12, 0.8
_MOST_PAIRS, _FEWEST_PAIRS, _MOST_PARTS = 300, 25, 10


def sampled_rows(sources: SourceFiles, parts: list[Part]) -> list[Real]:
    """RA, Dec, the part's number and the row's, for the usable rows in a sample of small squares of sky."""
    sample, found = Neighbours.of(sources), []
    for part in parts:
        for rows, batch in sources.read_numbered(part, None, None):
            chosen = sample.chosen(batch)
            number = np.full(len(chosen), sources.parts.index(part))
            found.append(np.array([batch.ra[chosen], batch.dec[chosen], number, rows[chosen]]))
    return [np.hstack(found)] if found else []


def telling_column(sources: SourceFiles, sampled: list[Real]) -> tuple[str, list[str]] | None:
    """The name and the values of a column of few values in which nearly all copies differ."""
    ra, dec, *places = np.hstack(sampled)
    parts, rows = np.array(places, int)
    pairs = close_pairs(ra, dec, sources.settings.duplicate_arcsec / 3600)
    busiest = [part for part, _ in Counter(parts[pairs].ravel().tolist()).most_common(_MOST_PARTS)]
    pairs = pairs[np.isin(parts[pairs], busiest).all(axis=1)]
    if len(pairs) < _FEWEST_PAIRS:
        return None
    pairs = np.random.default_rng(0).permutation(pairs[np.lexsort(pairs.T)])[:_MOST_PAIRS]
    wanted, place = np.unique(pairs, return_inverse=True)
    for name, texts in _texts(sources, parts[wanted], rows[wanted]).items():
        first, second = np.array(texts)[place.reshape(pairs.shape)].T
        if len(set(texts)) <= _FEW_VALUES and np.mean(first != second) > _DIFFERING:
            return name, sorted(set(texts))
    return None


def _texts(sources: SourceFiles, parts: Integer, rows: Integer) -> dict[str, list[str]]:
    """What these rows hold in each column that all their tables have. The rows are in the files' order."""
    found: dict[str, list[str]] = {}
    for part in np.unique(parts):
        index, piece = sources.parts[part]
        table = sources.tables[index]
        names = table.names_beside(table.element(sources.columns[index]["ra"].name)[0])
        for name, texts in table.texts(piece, names, rows[parts == part]).items():
            found.setdefault(name, []).extend(texts)
    return {name: texts for name, texts in found.items() if len(texts) == len(rows)}


def describe_copies(name: str, values: list[str]) -> str:
    """Words on how the copies differ, for a warning about sources that are listed more than once."""
    unsheared = next((x for x in values if x.lower() in ("ns", "noshear", "no_shear")), None)
    rule = f"{name} = {json.dumps(unsheared)}" if unsheared else f"the value of {name} to keep"
    return (
        f"The copies differ in {name}, which holds {', '.join(x[:20] for x in values)}. If they are versions "
        "of one source, as metadetection's artificially sheared ones are, choose one with catalogue.select: "
        f"write {rule} under [catalogue.select]."
    )
