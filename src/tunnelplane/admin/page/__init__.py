"""The status page: fixed files, which hold no data. Its script asks the API, with the password."""

from importlib.resources import files
from typing import Final

from starlette.responses import Response
from starlette.routing import Route

_FILES: Final = {
    "/": ("index.html", "text/html"),
    "/page/style.css": ("style.css", "text/css"),
    "/page/icon.svg": ("icon.svg", "image/svg+xml"),
    **{
        f"/page/{name}.js": (f"{name}.js", "text/javascript")
        for name in ("main", "graph", "pager", "rates", "tables", "words")
    },
}
_POLICY: Final = (
    "default-src 'none'",
    *(f"{kind}-src 'self'" for kind in ("script", "style", "img", "connect")),
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # Callers choose the names and hints that are shown, so no string may ever be parsed as HTML.
    "require-trusted-types-for 'script'",
)
_HEADERS: Final = {
    "content-security-policy": "; ".join(_POLICY),
    "cache-control": "no-cache",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
}


def routes() -> list[Route]:
    return [_route(path, name, kind) for path, (name, kind) in _FILES.items()]


def _route(path: str, name: str, kind: str) -> Route:
    body = files(__package__).joinpath(name).read_bytes()

    async def serve(request: object) -> Response:
        return Response(body, headers=_HEADERS, media_type=kind)

    return Route(path, serve)
