"""Which tunnel or request a message belongs to."""

from typing import Final

from tunnelplane.wire import tunnelplane_pb2 as pb

# For each payload that belongs to a tunnel or request that is already open, its id's field.
ID_FIELDS: Final = {
    "tunnel_data": "tunnel_id",
    "tunnel_ack": "tunnel_id",
    "tunnel_close": "tunnel_id",
    "tunnel_accept": "tunnel_id",
    "bypass_counts": "tunnel_id",
    "proxy_http_body_chunk": "request_id",
    "proxy_http_response": "request_id",
    "proxy_http_trailers": "request_id",
}
_ALL_ID_FIELDS: Final = ID_FIELDS | {
    "tunnel_open": "tunnel_id",
    "proxy_http_request": "request_id",
    "error": "request_id",
    "list_services_response": "request_id",
    "give_up_dial": "tunnel_id",
}


def message_id(message: pb.UpstreamMessage | pb.DownstreamMessage, kind: str) -> str:
    """The id in a payload of this kind, an open or an error too. Empty for other payloads."""
    field = _ALL_ID_FIELDS.get(kind)
    return getattr(getattr(message, kind), field) if field else ""
