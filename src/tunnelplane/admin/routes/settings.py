"""Reading and changing settings: all of them together, or one section."""

import hashlib
import hmac
from collections.abc import Iterator, Mapping
from functools import partial
from operator import attrgetter
from typing import Annotated, Any, Final

import msgspec

from tunnelplane.admin import patterns
from tunnelplane.admin.endpoints import ApiEndpoint, ApiRequest, Change
from tunnelplane.admin.errors import ApiError
from tunnelplane.admin.overlay import SETTING, SETTINGS, overlay, setting_row, stored_settings
from tunnelplane.admin.passwords import password_in_force, set_password
from tunnelplane.admin.replies import Saved
from tunnelplane.admin.schemas import below, make_struct, optional, settings_fields
from tunnelplane.admin.store import Rows
from tunnelplane.admin.to_json import to_json_data
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import GatewayConfig

_BYPASS: Final = "quotas.proxy.local_bypass_enabled"


def _values(config: GatewayConfig) -> dict[str, Any]:
    return {key: to_json_data(attrgetter(key)(config)) for key in SETTINGS}


def _revision(values: Mapping[str, Any]) -> str:
    """A hash of the settings' values, so that a reload changes it and the lists do not."""
    return hashlib.sha256(msgspec.json.encode(values, order="sorted")).hexdigest()[:16]


def _nested(values: Mapping[str, Any]) -> dict[str, Any]:
    keys = dict.fromkeys(dotted.partition(".")[0] for dotted in values)
    return {key: values[key] if key in values else _nested(below(values, key)) for key in keys}


def _dotted(nested: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in nested.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _in_force(request: ApiRequest, rows: Rows) -> dict[str, Any]:
    return _values(overlay(request.managed.state.files.config, rows))


def _put(request: ApiRequest, rows: Rows, texts: Mapping[str, str]) -> Change:
    before = _in_force(request, rows)
    rows.update({(SETTING, key): text for key, text in texts.items()})
    after = {key: msgspec.json.decode(text) for key, text in texts.items()}
    return Change({key: before[key] for key in texts}, after)


def _report_overruled(request: ApiRequest, change: Change, saved: Saved) -> Saved:
    """The environment wins over the store."""
    texts = {(SETTING, k): msgspec.json.encode(v).decode() for k, v in change.after.items()}
    in_force = _in_force(request, texts)
    for key in change.after.keys() & SETTINGS.keys():
        if in_force[key] != change.after[key]:
            saved.warnings.append(f"{key} is saved, but this gateway's environment overrides it")
            saved.runtime_apply.applied = False
    return saved


async def _get_all(request: ApiRequest) -> dict[str, Any]:
    values = _values(request.managed.config)
    stored = stored_settings(request.managed.state.snapshot.rows)
    shown = {key: value for key, value in values.items() if value is not None}
    return _nested(shown) | {"password": "", "revision": _revision(values), "stored": stored}


async def _set_all(request: ApiRequest) -> Saved:
    given = to_json_data(request.body.config)
    revision, password = given.pop("revision", None), given.pop("password", None)
    given.pop("stored", None)
    texts = {key: setting_row(key, value) for key, value in _dotted(given)}

    def edit(rows: Rows) -> Change:
        before = _in_force(request, rows)
        if revision not in (None, _revision(before)):
            cause = "the settings have changed since that `revision` was read"
            raise ApiError(409, "stale", cause, "GET /api/config, and make the change again")
        # An unchanged value is not stored, so that the file still controls it.
        changed = {k: text for k, text in texts.items() if msgspec.json.decode(text) != before[k]}
        change = _put(request, rows, changed)
        if password:
            _replace_password(request, password, rows)
            change.before["password"] = change.after["password"] = "set"
        return change

    saved = _report_overruled(request, *await request.change(edit, "the settings are saved"))
    if password == "":
        saved.warnings.append("password is blank, so the old one stays")
    return saved


def _replace_password(request: ApiRequest, password: str, rows: Rows) -> None:
    configured, store = request.managed.state.files.password, request.managed.store
    try:
        current = password_in_force(configured, rows, store).encode(errors="surrogateescape")
        # A tool that fills in every field of the config must not lock its user out.
        if not hmac.compare_digest((request.body.current_password or "").encode(), current):
            cause = "a new password needs the present one too"
            raise ApiError(403, "wrong_password", cause, "give it as `current_password`")
        set_password(password, configured, rows, store)
    except ConfigError as error:
        raise ApiError(500, "encryption_failed", str(error)) from None


async def _reset(request: ApiRequest) -> Saved:
    def edit(rows: Rows) -> Change:
        if request.id not in stored_settings(rows):
            cause = f"the store does not set {request.id!r}"
            raise ApiError(
                404, "not_found", cause, "`stored` in GET /api/config lists what it does"
            )
        before = _in_force(request, rows)[request.id]
        del rows[SETTING, request.id]
        return Change({request.id: before}, {request.id: _in_force(request, rows)[request.id]})

    _, saved = await request.change(edit, "the gateway's file decides it again")
    return saved


async def _get_section(
    section: str, keys: Mapping[str, Any], request: ApiRequest
) -> dict[str, Any]:
    values = below(_values(request.managed.config), section)
    return _nested({key: values[key] for key in keys})


async def _set_section(section: str, request: ApiRequest) -> Saved:
    given = _dotted(to_json_data(request.body), f"{section}.")
    texts = {key: setting_row(key, value) for key, value in given}
    edit = partial(_put, request, texts=texts)
    return _report_overruled(request, *await request.change(edit, "the settings are saved"))


def _scoped(
    path: str, word: str, section: str, settings: Mapping[str, Any] = SETTINGS
) -> Iterator[ApiEndpoint]:
    keys, title = below(settings, section), word.title()
    shown = settings_fields(title, keys, request=False).values()
    asked = settings_fields(title, keys, request=True).values()
    reply = make_struct(f"{title}Settings", shown, request=False)
    body = make_struct(f"{title}Patch", asked, request=True)
    get, patch = partial(_get_section, section, keys), partial(_set_section, section)
    yield ApiEndpoint("GET", path, f"get_{word}", f"The {word} settings", get, reply)
    yield ApiEndpoint(
        "POST", path, f"update_{word}", f"Change {word} settings", patch, Saved, body=body
    )


_Text = Annotated[str, msgspec.Meta(max_length=1024)]
_Config = make_struct(
    "Config",
    [
        *settings_fields("Config", SETTINGS, request=False).values(),
        ("password", str),
        ("revision", str),
        ("stored", list[str]),
    ],
    request=False,
)
_ConfigPatch = make_struct(
    "ConfigPatch",
    [
        *settings_fields("Config", SETTINGS, request=True).values(),
        optional("password", patterns.Password),
        optional("revision", _Text),
        optional("stored", list[_Text]),
    ],
    request=True,
)
_ConfigChange = make_struct(
    "ConfigChange", [("config", _ConfigPatch), optional("current_password", _Text)], request=True
)

ENDPOINTS = [
    ApiEndpoint("GET", "/config", "get_config", "All settings that can change", _get_all, _Config),
    ApiEndpoint(
        "POST", "/config", "save_config", "Change any of them", _set_all, Saved, body=_ConfigChange
    ),
    ApiEndpoint(
        "DELETE", "/config/{id}", "reset_setting", "Give a setting back to the file", _reset, Saved
    ),
    *_scoped("/proxy/bypass", "bypass", "quotas.proxy", {_BYPASS: SETTINGS[_BYPASS]}),
    *_scoped("/proxy/sticky", "sticky", "scheduling"),
    *_scoped("/proxy/compliance", "compliance", "compliance"),
    *_scoped("/security/config", "security", "admin"),
]
