"""The instances of one service, sorted by what their catalogs offer. No I/O."""

from collections.abc import Iterator, Mapping
from typing import Final, NamedTuple

from tunnelplane.wire.catalog import Catalog, Offer, Wanted

# Patterns and hints come from clients. Past this much matching for one open, the instances that
# are left count as having no catalog.
MAX_MATCHING_STEPS: Final = 200_000
# The answers that one service keeps, and the instances in all of them together.
_MAX_ANSWERS: Final = 256
_MAX_KEPT: Final = 65_536


class Offers(NamedTuple):
    """A service's instances by topic, in three groups, for one thing that is wanted."""

    healthy: dict[str, Offer]
    unhealthy: dict[str, Offer]
    lacking: dict[str, Offer]


class Instances(Mapping[str, Catalog | None]):
    """Some instances of one service, each with its catalog if it has one.

    It keeps its answers until an instance changes, so that an open does no work for each.
    """

    def __init__(self, catalogs: Mapping[str, Catalog | None] | None = None) -> None:
        self._catalogs = dict(catalogs or {})
        self._answers: dict[Wanted, Offers] = {}
        # What others work out from the whole set is cached under this.
        self.version = object()

    def __getitem__(self, topic: str) -> Catalog | None:
        return self._catalogs[topic]

    def __iter__(self) -> Iterator[str]:
        return iter(self._catalogs)

    def __len__(self) -> int:
        return len(self._catalogs)

    def put(self, topic: str, catalog: Catalog | None) -> None:
        self._catalogs[topic] = catalog
        self._note_change()

    def remove(self, topic: str) -> None:
        del self._catalogs[topic]
        self._note_change()

    def _note_change(self) -> None:
        self._answers.clear()
        self.version = object()

    def offers(self, wanted: Wanted) -> Offers:
        if (offers := self._answers.get(wanted)) is None:
            kept = len(self._answers)
            if kept >= _MAX_ANSWERS or kept * len(self._catalogs) >= _MAX_KEPT:
                del self._answers[next(iter(self._answers))]
            offers = self._answers[wanted] = self._sort(wanted)
        return offers

    def _sort(self, wanted: Wanted) -> Offers:
        offers, steps = Offers({}, {}, {}), MAX_MATCHING_STEPS
        unknown = Offer(wanted, from_catalog=False)
        known: dict[Catalog | None, Offer | None] = {}
        for topic, catalog in self._catalogs.items():
            if catalog is not None and catalog not in known:
                work = catalog.work_to_match(wanted.hint)
                known[catalog] = catalog.offer(wanted) if work <= steps else unknown
                steps -= work if work <= steps else 0
            if (offer := known.get(catalog, unknown)) is None:
                group, offer = offers.lacking, unknown
            else:
                group = offers.healthy if offer.healthy else offers.unhealthy
            group[topic] = offer._replace(echo=True) if catalog and catalog.message.echo else offer
        return offers


NO_INSTANCES: Final = Instances()
