"""Config values as JSON's plain data, which the API shows and the store keeps."""

from datetime import UTC, datetime
from typing import Any

import msgspec

from tunnelplane.config.decode import fields_of
from tunnelplane.config.values import NOT_EMPTY


def to_json_data(value: object) -> Any:
    """Reads back as the same value, so keys that may not be blank are left out when they are."""
    if isinstance(value, msgspec.Struct):
        data = {}
        for key, (field, annotation) in fields_of(type(value)).items():
            if (inner := getattr(value, field.name)) is not msgspec.UNSET:
                inner = to_json_data(inner)
                if inner not in (None, "", [], {}) or not may_be_absent(annotation):
                    data[key] = inner
        return data
    if isinstance(value, tuple | list):
        return [to_json_data(item) for item in value]
    if isinstance(value, datetime):
        return _in_utc(value).isoformat().replace("+00:00", "Z")
    return value if value is None or isinstance(value, int) else str(value)


def may_be_absent(annotation: Any) -> bool:
    return NOT_EMPTY in getattr(annotation, "__metadata__", ())


def to_json(value: object) -> str:
    return msgspec.json.encode(to_json_data(value), order="sorted").decode()


def _in_utc(moment: datetime) -> datetime:
    try:
        return moment.astimezone(UTC)
    except OverflowError:  # within hours of the calendar's ends
        return moment.replace(tzinfo=UTC)
