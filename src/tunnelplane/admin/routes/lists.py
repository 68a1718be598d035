"""Creating, listing and revoking keys, ACL rules, grants and the entries of the IP filter."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

import msgspec

from tunnelplane.admin import invitations, patterns
from tunnelplane.admin.endpoints import ApiEndpoint, ApiRequest, Change, Paging
from tunnelplane.admin.errors import ApiError
from tunnelplane.admin.overlay import ACL, BLACKLIST, GRANTS, KEYS, WHITELIST, Listing
from tunnelplane.admin.replies import Created, Saved
from tunnelplane.admin.revocations import withdraw
from tunnelplane.admin.schemas import make_struct, optional, section_fields
from tunnelplane.admin.store import Rows
from tunnelplane.admin.to_json import to_json, to_json_data
from tunnelplane.config.access import Grant
from tunnelplane.config.admin import parse_network
from tunnelplane.config.decode import decode_json_data
from tunnelplane.config.gateway import MAX_GRANT_CHAIN
from tunnelplane.config.keys import hash_key, new_key
from tunnelplane.gateway.views import Page

_ByNetwork = make_struct("ByNetwork", [("ip_pattern", patterns.Network)], request=True)


def _shown(listing: Listing, entry: object) -> dict[str, Any]:
    """An entry for a reply, without a key's hash, from which a weak key could be guessed."""
    data = to_json_data(entry)
    data.pop("sha256", None)
    return {"id": listing.id_of(entry), **data}


async def _list(listing: Listing, request: ApiRequest) -> Page[dict[str, Any]]:
    state = request.managed.state
    by_id = {listing.id_of(entry): entry for entry in listing.entries(state.config)}
    rest = sorted(filter(request.query.after.__lt__, by_id))
    ids = rest[: request.query.limit]
    items = [
        _shown(listing, entry)
        | {"source": "store" if listing.stored_row_of(entry) in state.snapshot.rows else "file"}
        for entry in map(by_id.get, ids)
    ]
    return Page(items, ids[-1] if ids != rest else "", len(by_id))


async def _create(listing: Listing, request: ApiRequest) -> Created:
    data, key = to_json_data(request.body), None
    if listing is KEYS and "sha256" not in data:
        data["sha256"] = hash_key(key := new_key())
    entry = decode_json_data(listing.entry, data, listing.key)
    id, row = listing.id_of(entry), listing.row_of(entry)

    def edit(rows: Rows) -> Change:
        others = listing.in_force(request.managed.state.files.config, rows)
        for other in others:
            if listing.id_of(other) == id or listing.row_of(other) == row:
                cause = f"the {listing.noun} {listing.id_of(other)!r} exists already"
                raise ApiError(409, "exists", cause, "revoke that one first")
        if len(listing.stored(rows)) >= listing.most:
            cause = f"the store holds its limit of {listing.most:,} under {listing.key}"
            raise ApiError(409, "full", cause, "revoke some, or use patterns")
        if listing is GRANTS:
            _check_chain(entry, others)
        rows[listing.stored_row_of(entry)] = to_json(entry)
        return Change(None, _shown(listing, entry))

    _, saved = await request.change(edit, f"the {listing.noun} is in force")
    return Created(**msgspec.structs.asdict(saved), id=id, key=key or msgspec.UNSET)


def _check_chain(grant: Grant, others: list[Grant]) -> None:
    parents = {other.id: other.parent for other in others}
    ancestor = grant.parent
    for _ in range(MAX_GRANT_CHAIN - 1):
        if ancestor and ancestor not in parents:
            raise ApiError(409, "no_parent", f"there is no grant {ancestor!r}", "create it first")
        ancestor = parents.get(ancestor, "")
    if ancestor:
        cause = f"this makes a chain of more than {MAX_GRANT_CHAIN} grants"
        raise ApiError(409, "chain_too_long", cause, "choose a parent nearer the root")


async def _revoke(listing: Listing, request: ApiRequest) -> Saved:
    id = str(parse_network(request.query.ip_pattern)) if request.query else request.id

    def edit(rows: Rows) -> Change:
        file = request.managed.state.files.config
        entries = {listing.id_of(entry): entry for entry in listing.in_force(file, rows)}
        if id not in entries:
            cause = f"there is no {listing.noun} {id!r}"
            raise ApiError(404, "not_found", cause, "a GET of the list shows each `id`")
        # Otherwise a new grant with the old id would bring the descendants back to life.
        doomed = _with_descendants(id, list(entries.values())) if listing is GRANTS else {id}
        withdraw(listing, [entries[each] for each in doomed], file, rows)
        before = _shown(listing, entries[id])
        if descendants := sorted(doomed - {id}):
            before["descendants"] = descendants
        if listing is KEYS and (rules := invitations.withdraw_named(id, file, rows)):
            before["rules"] = rules
        return Change(before, None)

    _, saved = await request.change(edit, f"the {listing.noun} is revoked")
    return saved


def _with_descendants(id: str, grants: list[Grant]) -> set[str]:
    children = defaultdict(list)
    for grant in grants:
        children[grant.parent].append(grant.id)
    family = [id]
    for member in family:
        family += children.pop(member, ())
    return set(family)


def _endpoints(listing: Listing, path: str, title: str) -> Iterator[ApiEndpoint]:
    asked = section_fields(listing.entry, request=True)
    shown = section_fields(listing.entry, request=False)
    if listing is KEYS:
        asked["sha256"] = optional("sha256", patterns.Sha256)
        del shown["sha256"]
    shown |= {"id": ("id", str), "source": ("source", Literal["file", "store"])}
    body = make_struct(f"New{title}", asked.values(), request=True)
    page = Page.__class_getitem__(make_struct(title, shown.values(), request=False))  # type: ignore[attr-defined]
    noun, word = listing.noun, listing.noun.replace(" ", "_")
    name = f"list_{path.rpartition('/')[2]}"
    yield ApiEndpoint("GET", path, name, f"Each {noun}", partial(_list, listing), page, Paging)
    create, revoke = partial(_create, listing), partial(_revoke, listing)
    yield ApiEndpoint(
        "POST", path, f"create_{word}", f"Add a {noun}", create, Created, body=body, status=201
    )
    # A network has a slash in it.
    path, query = (path, _ByNetwork) if "ip_pattern" in asked else (f"{path}/{{id}}", None)
    yield ApiEndpoint("DELETE", path, f"revoke_{word}", f"Revoke a {noun}", revoke, Saved, query)


ENDPOINTS = [
    *_endpoints(KEYS, "/keys", "Key"),
    *_endpoints(ACL, "/acl", "Rule"),
    *_endpoints(GRANTS, "/grants", "Grant"),
    *_endpoints(WHITELIST, "/security/whitelist", "WhitelistEntry"),
    *_endpoints(BLACKLIST, "/security/blacklist", "BlacklistEntry"),
]
